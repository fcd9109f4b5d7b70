"""Sliders that redraw a figure in JupyterLab, and leave a plain picture everywhere else."""

import inspect
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

import matplotlib.pyplot as plt
from IPython import get_ipython
from IPython.display import DisplayHandle, display
from matplotlib.figure import Figure

# Without its kernel a widget is bare text, "model not found", which JupyterLab prefers to any
# picture in the same output. So the picture is an output of its own, and this hides that text.
_HIDE_DEAD_SLIDERS = """<style class="dsse-sliders">
.jp-OutputArea-child:has(.dsse-sliders),
.jp-OutputArea-child:has(+ * .dsse-sliders) .jp-OutputArea-output:not(:has(*))
{ display: none; }
</style>"""


def explore(draw: Callable[..., Figure | None], **ranges: Sequence[Any]) -> None:
    """Show a figure with a slider for each keyword, or a plain picture outside JupyterLab.

    A slider starts at the default of that argument of `draw`, or else in the middle.

    Args:
        draw: A function that takes the keywords and makes one figure, without showing it.
        **ranges: For each keyword, a tuple (low, high, step) or a list of values.
    """
    choices = {name: _choices(values) for name, values in ranges.items()}
    arguments = inspect.signature(draw).parameters
    start = {name: values[len(values) // 2] for name, values in choices.items()}
    for name in start.keys() & arguments.keys():
        if arguments[name].default is not inspect.Parameter.empty:
            start[name] = arguments[name].default

    # Drawn outside any widget, so that an error fails the cell.
    picture = _picture(draw, start)
    if not _someone_is_there():
        display(picture, raw=True)
        return
    shown = DisplayHandle()
    panel = _panel(choices, start, lambda values: shown.update(_picture(draw, values), raw=True))
    display(panel._repr_mimebundle_() | {"text/plain": "Run this cell for its sliders."}, raw=True)
    display({"text/html": _HIDE_DEAD_SLIDERS, "text/plain": ""}, raw=True)
    shown.display(picture, raw=True)


def _choices(values: Sequence[Any]) -> list[Any]:
    if not isinstance(values, tuple):
        return list(values)
    low, high, step = values
    return [round(low + k * step, 12) for k in range(int((high - low) / step + 1e-9) + 1)]


def _picture(draw: Callable[..., Figure | None], values: dict[str, Any]) -> dict[str, Any]:
    already_open = set(plt.get_fignums())
    try:
        figure = draw(**values)
        png = BytesIO()
        (figure if isinstance(figure, Figure) else plt.gcf()).savefig(png, format="png")
        text = f"<Figure with sliders: {', '.join(values)}>"
        return {"image/png": png.getvalue(), "text/plain": text}
    finally:
        for number in set(plt.get_fignums()) - already_open:
            plt.close(number)


def _someone_is_there() -> bool:
    # A front end offers the kernel a keyboard; papermill, nbconvert and nbval do not.
    kernel = getattr(get_ipython(), "kernel", None)
    return kernel is not None and bool(kernel.get_parent()["content"].get("allow_stdin"))


def _panel(
    choices: dict[str, list[Any]], start: dict[str, Any], show: Callable[[dict[str, Any]], None]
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
    message = widgets.Label()

    def redraw(_change: object) -> None:
        try:
            show({name: slider.value for name, slider in sliders.items()})
            message.value = ""
        except Exception as error:  # a widget's callback has no cell to report to
            message.value = f"The figure was not redrawn. {type(error).__name__}: {error}"

    for slider in sliders.values():
        slider.observe(redraw, names="value")
    return widgets.VBox([*sliders.values(), message])
