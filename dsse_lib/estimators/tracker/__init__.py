"""The tracker: a Bayesian filter on load and generator powers that learns its own model."""

from dsse_lib.estimators.tracker.streaming import Tracker, run

__all__ = ["Tracker", "run"]
