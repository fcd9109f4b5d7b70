"""One look for every figure, and one colour for each method throughout."""

import re
from collections.abc import Iterable, Mapping
from itertools import cycle

import matplotlib as mpl
from matplotlib.rcsetup import cycler

from dsse_lib.errors import InputError, did_you_mean

# From the colour-blind safe palettes of Okabe and Ito, and of Tol.
_BLUE, _ORANGE, _GREEN, _VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_PINK, _SKY, _WINE, _INDIGO, _OLIVE = "#CC79A7", "#56B4E9", "#882255", "#332288", "#999933"
_BLACK, _CHARCOAL, _GREY, _BROWN = "#000000", "#4D4D4D", "#999999", "#8C6D31"

# For methods from outside, so none of these is a method's of ours.
_FOR_GUESTS = (_BLACK, "#EE3377", "#44AA99", "#AA4499", "#117733", "#DDCC77")

# Names that share a colour never share a figure.
_COLORS = {
    "tracker": _BLUE,
    "forecast-aided": _VERMILION,
    "bayesian": _GREEN,
    "asynchronous": _PINK,
    "windowed-wls": _ORANGE,
    "allocation": _BROWN,
    "wls": _WINE,
    "wlav": _OLIVE,
    "ekf": _INDIGO,
    "learned": _SKY,
    "smoother": _CHARCOAL,
    "forecast": _SKY,
    "prior": _SKY,
    "hold": _GREY,
    "oracle": _INDIGO,
    "floor": _CHARCOAL,
    "truth": _BLACK,
    "published": _CHARCOAL,
    "as-published": _CHARCOAL,
    "readings": _OLIVE,
    "flagged": _VERMILION,
    "limit": _WINE,
    "lin3distflow": _ORANGE,
    "fixed-point": _GREEN,
    "yule-walker": _SKY,
    "rls": _INDIGO,
    "partial-rls": _OLIVE,
    "opendss": _ORANGE,
    "pandapower": _GREEN,
    "power-grid-model": _PINK,
    "a": _BLUE,
    "b": _VERMILION,
    "c": _GREEN,
}


def color(method: str) -> str:
    """Return the colour that something has in every figure of the compendium.

    Args:
        method: A method, a reference ("truth", "floor", "hold"), another program such as "opendss",
            or a phase.

    Returns:
        The colour, as "#0072B2".
    """
    key = _key(method)
    if key not in _COLORS:
        raise InputError(
            f"No colour is set for {method!r}.{did_you_mean(key, _COLORS)} "
            "Add it to dsse_lib/reporting/style.py, or use 'C0' to 'C8'."
        )
    return _COLORS[key]


def colors_of(labels: Iterable[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return a colour for each label: the `chosen` one, that of its method, or a free one."""
    labels = list(labels)
    palette = {label: _COLORS[_key(label)] for label in labels if _key(label) in _COLORS}
    palette |= chosen
    taken = {shade.upper() for shade in palette.values()}
    free = cycle([shade for shade in _FOR_GUESTS if shade not in taken] or _FOR_GUESTS)
    return {label: palette.get(label) or next(free) for label in labels}


def _key(method: str) -> str:
    return re.sub(r"[ _]", "-", method.lower())


def use_style() -> None:
    """Set matplotlib's defaults to those of the compendium."""
    shades = [_BLUE, _VERMILION, _GREEN, _ORANGE, _PINK, _SKY, _INDIGO, _OLIVE, _WINE]
    mpl.rcParams.update(
        {
            "axes.axisbelow": True,
            "axes.formatter.useoffset": False,
            "axes.grid": True,
            "axes.prop_cycle": cycler(color=shades),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10,
            "date.converter": "concise",
            "errorbar.capsize": 2,
            "figure.constrained_layout.use": True,
            "figure.dpi": 90,
            "figure.figsize": (7.0, 3.4),
            "font.size": 9.5,
            "grid.color": "#E4E4E4",
            "grid.linewidth": 0.6,
            "legend.fontsize": 8.5,
            "legend.frameon": False,
            "lines.linewidth": 1.5,
            "lines.markersize": 4.5,
        }
    )


def plain(text: object) -> str:
    """Protect a name, so that matplotlib prints it as it is and never as mathematics.

    Args:
        text: The name.

    Returns:
        The name with its dollar signs escaped.
    """
    return str(text).replace("$", r"\$")
