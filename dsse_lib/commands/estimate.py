"""`dsse estimate`, and the options that it shares with `dsse fleet`."""

import inspect
import os
from ast import literal_eval
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from dsse_lib.commands.readings import with_reading_options
from dsse_lib.errors import InputError

ALL_OUTPUTS = "voltages,injections,branches,flagged,settings,meters,report"
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a name",
    type(None): "None",
}

FeederFile = Annotated[
    str,
    typer.Argument(
        metavar="FEEDER",
        help="An OpenDSS master file, a pandapower JSON file, or a bundled name like ieee13.",
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Method = Annotated[
    str,
    typer.Option(
        "--method",
        metavar="NAME",
        help="tracker, smoother, forecast-aided, bayesian, asynchronous, windowed-wls, "
        "learned, allocation, wls, wlav or ekf; or your own, as package.module:function.",
    ),
]
Format = Annotated[
    str, typer.Option("--format", metavar="csv|parquet", help="The format of the tables.")
]
Outputs = Annotated[
    str, typer.Option("--outputs", metavar="NAME,...", help="Which results to write.")
]
Limits = Annotated[
    tuple[float, float],
    typer.Option(
        "--limits",
        metavar="LOW HIGH",
        help="The voltage limits in p.u., for the report and the forecast.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Set an option of the method. May be repeated."
    ),
]
Step = Annotated[
    str | None,
    typer.Option(
        "--step",
        metavar="15min",
        help="Estimate on this grid of times, whatever the meters' clocks say.",
    ),
]
ThreePhase = Annotated[
    bool | None,
    typer.Option(
        "--three-phase/--balanced",
        show_default=False,
        help="How to read a pandapower net. Default: three-phase if it has asymmetric loads or "
        "generators.",
    ),
]
Ahead = Annotated[
    str | None,
    typer.Option("--ahead", metavar="4h", help="Also write a forecast this far ahead."),
]
NoChecks = Annotated[
    bool,
    typer.Option(
        "--no-checks", help="Warn, and do not stop, if readings look wrong in unit or sign."
    ),
]


def job_fields(
    method: str,
    format: str,
    outputs: str,
    limits: tuple[float, float],
    settings: list[str] | None,
    no_checks: bool,
) -> dict[str, Any]:
    """Return the shared options as fields of a `Job`."""
    from dsse_lib.estimators.registry import check_options
    from dsse_lib.jobs.own_method import OwnMethod

    names = (name.strip().lower() for name in outputs.split(","))
    options = dict(map(_setting, settings or ()))
    chosen = OwnMethod(method, Path.cwd()) if ":" in method else method.lower()
    if isinstance(chosen, OwnMethod):
        check_options(chosen.load(), method, options)
    elif options:
        _check_types(chosen, options)
    return {
        "method": chosen,
        "format": format.lower(),
        "outputs": tuple(dict.fromkeys(filter(None, names))),
        "limits_pu": limits,
        "options": options,
        "checks": not no_checks,
    }


def path_of(flag: str, text: str | None) -> Path | None:
    """Return an option as a path. An empty one is most likely a script's unset variable."""
    if text is not None and not text.strip():
        raise InputError(f"{flag} is empty. Give a path, or leave the option out.")
    return None if text is None else Path(os.path.expanduser(text))


def _check_types(method: str, options: dict[str, Any]) -> None:
    """Hold each --set against the types in the method's signature."""
    from dsse_lib.estimators.registry import METHODS, check_options, function_of

    if method not in METHODS:
        return  # the job refuses the method
    check_options(run := function_of(method), method, options)
    known = inspect.signature(run, eval_str=True).parameters
    for name, value in options.items():
        kinds = get_args(known[name].annotation) or (known[name].annotation,)
        plain = [kind for kind in kinds if kind in _KINDS]
        fits = type(value) in plain or (type(value) is int and float in plain)
        if not (fits or (isinstance(value, list | tuple) and len(plain) < len(kinds))):
            wanted = " or ".join(_KINDS[kind] for kind in plain) or "a Python object"
            raise InputError(f"--set {name} cannot be {value!r}. It takes {wanted}.")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"--set {text!r} has no value. Write it as --set NAME=VALUE.")
    name = name.replace("-", "_")
    try:
        return name, literal_eval(value.title() if value.lower() in ("true", "false") else value)
    except (ValueError, SyntaxError, TypeError):
        return name, value


@with_reading_options
def estimate(
    feeder: FeederFile,
    out: Out,
    readings: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="READINGS",
            help="Meter files: CSV, xlsx or parquet. Default: a pandapower net's own measurements.",
        ),
    ] = None,
    method: Method = "tracker",
    format: Format = "csv",
    outputs: Outputs = ALL_OUTPUTS,
    limits: Limits = (0.95, 1.05),
    settings: Settings = None,
    no_checks: NoChecks = False,
    step: Step = None,
    three_phase: ThreePhase = None,
    ahead: Ahead = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--state",
            metavar="FILE",
            help="Continue from this file if it exists, and save the tracker's new state in it.",
        ),
    ] = None,
    corrections: Annotated[
        str | None,
        typer.Option(
            "--corrections",
            metavar="FILE",
            help="Correct the model and the readings by this table from `dsse calibrate`.",
        ),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate a feeder's voltages and flows from meter files.

    Writes tables and report.html into --out. Run `dsse example` for files to try it on.
    """
    from dsse_lib.jobs.estimation import run_job
    from dsse_lib.jobs.job import Job

    fields = job_fields(method, format, outputs, limits, settings, no_checks)
    fields |= {"reading": reading, "step": step, "three_phase": three_phase}
    fields |= {"ahead": ahead, "state": path_of("--state", state)}
    fields["corrections"] = path_of("--corrections", corrections)
    run_job(Job(feeder, tuple(readings or ()), out, **fields))
