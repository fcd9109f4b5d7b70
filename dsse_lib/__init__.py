"""State estimation for unbalanced distribution feeders from a few readings at a time."""

from importlib import import_module
from typing import Any

# Resolved on first use, so that `dsse --help` imports no numerical library.
_HOMES = {
    "Calibration": "calibration.calibrate",
    "ConvergenceError": "errors",
    "Estimate": "estimators.result",
    "Feeder": "network.feeder",
    "InputError": "errors",
    "Tracker": "estimators.tracker",
    "apply_corrections": "calibration.table",
    "calibrate": "calibration.calibrate",
    "compare": "simulation.scoring",
    "estimate": "estimators.registry",
    "load_feeder": "network.loading",
    "observability": "estimators.observability",
    "plot_comparison": "reporting.comparison_plot",
    "power_flow": "network.power_flow",
    "read_readings": "readings.reader",
    "simulate": "simulation.simulator",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
