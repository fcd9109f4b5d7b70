"""Sliders that redraw a figure in JupyterLab, and leave a plain picture everywhere else."""

import inspect
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

import matplotlib.pyplot as plt
from IPython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure


def explore(draw: Callable[..., Figure | None], **ranges: Sequence[Any]) -> None:
    """Show `draw()`, with a slider for each keyword when someone is there to move it.

    A range is a tuple (low, high, step) or a list of values. A slider starts at the default of
    that argument of `draw`, or else in the middle. `draw` makes one figure and does not show it.
    """
    choices = {name: _choices(values) for name, values in ranges.items()}
    arguments = inspect.signature(draw).parameters
    start = {name: values[len(values) // 2] for name, values in choices.items()}
    for name in start.keys() & arguments.keys():
        if arguments[name].default is not inspect.Parameter.empty:
            start[name] = arguments[name].default

    # Drawn outside any widget, so that an error fails the cell.
    png = _picture(draw, start)
    bundle = {"image/png": png, "text/plain": f"<Figure with sliders: {', '.join(ranges)}>"}
    if _someone_is_there():
        bundle = _panel(draw, choices, start, png)._repr_mimebundle_() | bundle
    display(bundle, raw=True)


def _choices(values: Sequence[Any]) -> list[Any]:
    if not isinstance(values, tuple):
        return list(values)
    low, high, step = values
    return [round(low + k * step, 12) for k in range(int((high - low) / step + 1e-9) + 1)]


def _picture(draw: Callable[..., Figure | None], values: dict[str, Any]) -> bytes:
    already_open = set(plt.get_fignums())
    try:
        figure = draw(**values)
        png = BytesIO()
        (figure if isinstance(figure, Figure) else plt.gcf()).savefig(png, format="png")
        return png.getvalue()
    finally:
        for number in set(plt.get_fignums()) - already_open:
            plt.close(number)


def _someone_is_there() -> bool:
    # A front end offers the kernel a keyboard; papermill, nbconvert and nbval do not.
    kernel = getattr(get_ipython(), "kernel", None)
    return kernel is not None and bool(kernel.get_parent()["content"].get("allow_stdin"))


def _panel(
    draw: Callable[..., Figure | None],
    choices: dict[str, list[Any]],
    start: dict[str, Any],
    png: bytes,
) -> Any:
    import ipywidgets as widgets

    sliders = {}
    for name, values in choices.items():
        if start[name] not in values:
            values = sorted([*values, start[name]])
        sliders[name] = widgets.SelectionSlider(
            options=[(f"{v:g}" if isinstance(v, float) else str(v), v) for v in values],
            value=start[name],
            description=name.replace("_", " "),
            continuous_update=False,
            style={"description_width": "12em"},
            layout={"width": "36em"},
        )
    image = widgets.Image(value=png, format="png", layout={"align_self": "flex-start"})
    message = widgets.Label()

    def redraw(_change: object) -> None:
        try:
            image.value = _picture(draw, {name: s.value for name, s in sliders.items()})
            message.value = ""
        except Exception as error:  # a widget's callback has no cell to report to
            message.value = f"The figure was not redrawn. {type(error).__name__}: {error}"

    for slider in sliders.values():
        slider.observe(redraw, names="value")
    return widgets.VBox([*sliders.values(), image, message])
