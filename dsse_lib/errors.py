"""The errors that users meet, each with a message that names the cause."""

from collections.abc import Collection, Hashable, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from os import PathLike, fspath


class InputError(ValueError):
    """A mistake in the user's input. Its message names the cause and the remedy.

    Commands print it without a traceback and exit with status 2. The keyword arguments become
    attributes of the same names, each None where it is not known.

    Args:
        *message: The text of the error.
        file: The path of the file at fault.
        row: The line or row in that file, counted from 1, or the label of a DataFrame's row.
        element: The name of the feeder's element, such as "load.671".
    """

    def __init__(
        self,
        *message: object,
        file: str | PathLike[str] | None = None,
        row: Hashable | None = None,
        element: str | None = None,
    ) -> None:
        super().__init__(*message)
        self.file = None if file is None else fspath(file)
        self.row, self.element = row, element


class ConvergenceError(InputError):
    """The power flow has no solution for the given powers, or an estimate diverges.

    Args:
        *message: The text of the error.
        file: The path of the file at fault, if there is one.
        row: The line or row in that file, counted from 1.
        element: The name of the feeder's element.
    """


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Suggest the known names that are nearest to a misspelt one.

    Args:
        name: What the user wrote.
        known: The names that would have been accepted.

    Returns:
        The text ` Did you mean 'x' or 'y'?`, with its leading space, or "" if none is near.
    """
    nearest = get_close_matches(name, list(known), n=3, cutoff=0.5)
    return f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""


def quoted(names: Iterable[str], limit: int = 5) -> str:
    """Return the first few names for a message, shortened and with control characters escaped."""
    names = list(names)
    shown = ", ".join(
        repr(name if len(name) <= 80 else name[:77] + "...") for name in names[:limit]
    )
    return shown + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def check_count(name: str, value: int, least: int, most: int | None = None) -> None:
    """Raise an `InputError` unless a parameter is a whole number in a range.

    Args:
        name: The parameter's name, for the message.
        value: What was given.
        least: The smallest value allowed.
        most: The largest value allowed, or None for no limit.
    """
    if not isinstance(value, Integral) or value < least or (most is not None and value > most):
        allowed = f"{least} or more" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}. Give a whole number, {allowed}.")


def check_number(
    name: str, value: float, most: float, example: float, may_be_zero: bool = True
) -> None:
    """Raise an `InputError` unless a parameter is a number from zero up to a limit.

    Args:
        name: The parameter's name, for the message.
        value: What was given.
        most: The largest value allowed, in the parameter's unit.
        example: A sensible value, which the message suggests.
        may_be_zero: Whether zero itself is allowed.
    """
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= most and (may_be_zero or value)):
        allowed = f"from 0 to {most}" if may_be_zero else f"above 0 and up to {most}"
        raise InputError(f"{name} is {value!r}. Give a number {allowed}, as {example}.")


def check_choice(name: str, value: object, known: Collection[str]) -> None:
    """Raise an `InputError` unless a parameter is one of some names.

    Args:
        name: The parameter's name, for the message.
        value: What was given.
        known: The names that are allowed.
    """
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"{name} cannot be {value!r}.{did_you_mean(str(value), known)} "
            f"Choose from {', '.join(known)}."
        )


def check_flags(**flags: object) -> None:
    """Refuse what is not a truth value: the text "no" would count as true."""
    import numpy as np  # late, so that `dsse --help` stays instant

    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Give True or False.")
