"""The options that several commands share."""

import functools
import inspect
import os
from ast import literal_eval
from collections.abc import Callable, Iterable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from dsse_lib.errors import InputError

_Command = Callable[..., None]
FeederFile = Annotated[
    str,
    typer.Argument(
        metavar="FEEDER",
        help="An OpenDSS master file, a pandapower JSON file, or a bundled name like ieee13.",
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
ThreePhase = Annotated[
    bool | None,
    typer.Option(
        "--three-phase/--balanced",
        show_default=False,
        help="How to read a pandapower net. Default: three-phase if it has asymmetric loads or "
        "generators.",
    ),
]
NoChecks = Annotated[
    bool,
    typer.Option(
        "--no-checks", help="Warn, and do not stop, if readings look wrong in unit or sign."
    ),
]
_ALL_OUTPUTS = "voltages,injections,branches,flagged,settings,meters,report"
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a name",
    type(None): "None",
}
_READING: dict[str, tuple[Any, str, str]] = {
    "channels": (Path, "FILE", "A channel table, which says what each series means."),
    "meters": (
        Path,
        "MAP.csv",
        "A table of where each meter sits, with the columns meter and element.",
    ),
    "element": (str, "NAME", "What a file of one meter measures, such as load.671."),
    "quantity": (str, "NAME", "What a file holds if it does not say, such as p_kw or e_kwh."),
    "tz": (str, "ZONE", "The zone of times without an offset, such as Europe/Brussels."),
    "start": (str, "TIME", "When a file starts, if it has relative times or no times."),
    "date_order": (str, "dmy|mdy|ymd", "How to read dates such as 01/02/2024."),
    "decimal": (str, "point|comma", "The decimal mark in numbers such as 1,234."),
    "encoding": (str, "NAME", "The code page of a file that is not Unicode, such as cp1250."),
    "stamp": (str, "start|end", "Whether a time is the start or the end of its interval."),
    "minutes": (float, "N", "The length of the intervals, if the file does not show it."),
    "energy": (str, "interval|cumulative", "Whether energies are per interval or counters."),
    "sheet": (str, "NAME", "The one sheet of a workbook to read."),
    "columns": (str, "HEADER=ROLE,...", "What columns hold, as Zeit=time,Wert=value,Nr=ignore."),
    "flip_sign": (bool, "", "Reverse the sign of every power."),
}


def with_reading_options(command: _Command) -> _Command:
    """Give a command the options of `read_readings`. It gets those that were set as `reading`."""

    def option(name: str, kind: Any, metavar: str, text: str) -> Parameter:
        flag = typer.Option("--" + name.replace("_", "-"), metavar=metavar or None, help=text)
        kind, default = (bool, False) if kind is bool else (kind | None, None)
        return Parameter(
            name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, flag]
        )

    def gather(**given: Any) -> dict[str, Any]:
        return {
            name: str(value) if isinstance(value, Path) else value
            for name, value in given.items()
            if value is not None and value is not False
        }

    return _with_options(command, "reading", (option(k, *v) for k, v in _READING.items()), gather)


def with_job_options(command: _Command) -> _Command:
    """Give a command the options of an estimate. It gets them as the `fields` of a `Job`."""
    options = inspect.signature(_job_fields).parameters.values()
    return _with_options(command, "fields", options, _job_fields)


def _with_options(
    command: _Command, name: str, options: Iterable[Parameter], gather: Callable[..., Any]
) -> _Command:
    """Show Typer these options in place of the parameter `name`, which `gather` makes of them."""
    signature, options = inspect.signature(command), list(options)
    parameters = [*(p for p in signature.parameters.values() if p.name != name), *options]

    @functools.wraps(command)
    def wrapper(**keywords: Any) -> None:
        given = {option.name: keywords.pop(option.name) for option in options}
        command(**keywords, **{name: gather(**given)})

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


def _job_fields(
    *,
    method: Annotated[
        str,
        typer.Option(
            "--method",
            metavar="NAME",
            help="tracker, smoother, forecast-aided, bayesian, asynchronous, windowed-wls, "
            "learned, allocation, wls, wlav or ekf; or your own, as package.module:function.",
        ),
    ] = "tracker",
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="Set an option of the method. May be repeated."
        ),
    ] = None,
    format: Annotated[
        str, typer.Option("--format", metavar="csv|parquet", help="The format of the tables.")
    ] = "csv",
    outputs: Annotated[
        str, typer.Option("--outputs", metavar="NAME,...", help="Which results to write.")
    ] = _ALL_OUTPUTS,
    limits: Annotated[
        tuple[float, float],
        typer.Option(
            "--limits",
            metavar="LOW HIGH",
            help="The voltage limits in p.u., for the report and the forecast.",
        ),
    ] = (0.95, 1.05),
    step: Annotated[
        str | None,
        typer.Option(
            "--step",
            metavar="15min",
            help="Estimate on this grid of times, whatever the meters' clocks say.",
        ),
    ] = None,
    ahead: Annotated[
        str | None,
        typer.Option("--ahead", metavar="4h", help="Also write a forecast this far ahead."),
    ] = None,
    three_phase: ThreePhase = None,
    no_checks: NoChecks = False,
) -> dict[str, Any]:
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
        "options": options,
        "format": format.lower(),
        "outputs": tuple(dict.fromkeys(filter(None, names))),
        "limits_pu": limits,
        "step": step,
        "ahead": ahead,
        "three_phase": three_phase,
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
