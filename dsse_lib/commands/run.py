"""`dsse run`: executes the notebooks and collects their figures and tables."""

import logging
import signal
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from dsse_lib import resources
from dsse_lib.commands.plain import PlainCommand
from dsse_lib.errors import InputError

_log = logging.getLogger(__name__)


class Profile(StrEnum):
    """`quick` is the notebooks' own defaults; `paper` adds notebooks/paper/NAME.toml."""

    QUICK = "quick"
    PAPER = "paper"


class RunCommand(PlainCommand):
    """Hands `-p NAME VALUE` on as `-p NAME=VALUE`, since Typer has no repeated pairs."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] in (["-p"], ["--parameter"]) and "=" not in joined[-1]:
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def run(
    notebooks: Annotated[
        list[str] | None,
        typer.Argument(metavar="NOTEBOOK", help="Numbers (03), names or paths. Default: all."),
    ] = None,
    profile: Annotated[
        Profile, typer.Option(help="Run small experiments (quick), or the full ones (paper).")
    ] = Profile.QUICK,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the results. Default: ./results, or ./figures for the paper "
            "profile without -p.",
        ),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(
            "-p",
            "--parameter",
            metavar="NAME VALUE",
            help="Set a parameter in the notebooks that have it. May be repeated.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many processes to use. Default: one a core."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run sweeps on this Dask scheduler.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="End a notebook that takes longer.")
    ] = 3600,
    html: Annotated[
        bool, typer.Option("--html", help="Also write linked pages that read offline.")
    ] = False,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Renew the outputs stored in the notebooks instead.")
    ] = False,
) -> None:
    """Run the notebooks and collect their figures and tables."""
    from dsse_lib.parallel import cluster_client, local_jobs
    from dsse_lib.pipeline.plan import plan

    if refresh and (parameter or out or html or profile != Profile.QUICK):
        raise InputError(
            "--refresh stores the outputs of the default parameters, which nbval compares. "
            "Leave out -p, --profile, --out and --html."
        )
    if not timeout > 0:
        raise InputError(f"--timeout {timeout:g} leaves no time. Give a number of seconds above 0.")
    pairs = []
    for name, joint, text in (pair.partition("=") for pair in parameter or []):
        if not joint:
            raise InputError(f"-p {name} has no value. Write -p NAME VALUE.")
        pairs.append((name, text))
    planned = plan(notebooks or [], resources.NOTEBOOK_DIR, profile.value, pairs)
    if scheduler:
        with cluster_client(scheduler):
            _log.info("Sweeps go to %s", scheduler)

    from dsse_lib.pipeline.manifest import EXECUTED
    from dsse_lib.pipeline.runner import Limits, refresh_notebooks, run_notebooks
    from dsse_lib.writing.ownership import refuse_to_replace
    from dsse_lib.writing.signals import unwinding

    limits = Limits(local_jobs(jobs), timeout, scheduler)
    out = out or Path("figures" if profile == Profile.PAPER and not pairs else "results")
    for page in ("index", *(job.name for job in planned)) if html else ():
        refuse_to_replace(out / "html" / f"{page}.html")
    with unwinding(signal.default_int_handler):  # a kill ends the kernels as Ctrl-C does
        failed = (
            refresh_notebooks(planned, limits) if refresh else run_notebooks(planned, out, limits)
        )
        if len(failed) < len(planned) and not refresh:
            _log.info("Figures, tables and manifest.json are in %s", out)
            if html:
                from dsse_lib.pipeline.pages import write_pages

                _log.info("The pages start at %s", write_pages(out / EXECUTED, out / "html"))
    if failed:
        _log.error("Failed, with any earlier results left whole: %s", ", ".join(sorted(failed)))
        raise typer.Exit(
            2 if any(isinstance(error, InputError) for error in failed.values()) else 1
        )
