"""The tracker's model of the loads, and how it is learned from the steps as they pass.

The disturbance smoother (Durbin and Koopman, *Time Series Analysis by State Space Methods*, 4.5)
gives a score r for each step, and the likelihood's slope along an atom u is `(u'r)^2 - E (u'r)^2`.
The expectation comes from sending white noise, in place of the innovations, through the same pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.gaussian import regression
from dsse_lib.estimators.tracker.belief import Belief, Gain
from dsse_lib.estimators.tracker.co_movement import CoMovement
from dsse_lib.estimators.tracker.daily_shape import Baseline
from dsse_lib.estimators.tracker.dynamics import (
    FEW_READINGS,
    LEVEL,
    SLOW,
    Dynamics,
    Evidence,
    Noise,
    transition,
)
from dsse_lib.estimators.tracker.layout import LOAD
from dsse_lib.estimators.tracker.meters import Meters
from dsse_lib.estimators.tracker.options import Options

_PROBES = 7
_UNREAD_SHARES = np.array([[0.5], [0.5], [0.0]])  # of an unread jump, by part
_EXPORT_SHARE = 0.03  # of its rating, by which an unmetered load may well export
_LARGEST_SURPLUS = 100.0
_STRETCHES = 3  # how far back each pass goes
_STRETCH_STEPS = (15, 90)
_HISTORY_STEPS = 1000


class Step(NamedTuple):
    """One step of the filter: its transition (K,), its updates, and its trusted readings."""

    minute: float
    decay: NDArray
    renewal: NDArray
    gains: list[Gain]
    rows: NDArray
    values: NDArray

    def __deepcopy__(self, memo: dict) -> "Step":
        return self


@dataclass(eq=False)
class _Stretch:
    """Consecutive steps that were filtered with the same noise.

    `surplus` (C,) and `shared_surplus` (K, D) are the squared innovations that the filter put down
    to jumps, and so did not feel.
    """

    noise: Noise
    surplus: NDArray
    shared_surplus: NDArray
    steps: list[Step] = field(default_factory=list)


class Model:
    """The `dynamics` and the `baseline`, refitted after each stretch of steps."""

    def __init__(self, belief: Belief, options: Options) -> None:
        layout, self._learns = belief.layout, options.learning
        self.dynamics = Dynamics(layout, options.sharing)
        if options.change_covariance is not None:
            self.dynamics.impose(options.change_covariance)
        self.baseline = Baseline(layout)
        self.has_shape = options.daily_shape
        self._co_movement = (
            CoMovement(layout.n_powers, belief.most_found) if options.co_movement else None
        )
        self.shares = self.dynamics.own_changes(10.0) + 1e-300
        """(K, C) in proportion to how much each part adds to a component's innovations."""
        self._history = np.zeros((0, layout.n_powers), np.float32)
        self._lowest_kw = np.full(layout.n_devices, -np.inf)
        self._stretches: list[_Stretch] = []
        self._stretch_steps, self._lessons = _STRETCH_STEPS[0] // 3, 0
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        noise = self.dynamics.noise
        fresh = _Stretch(noise, np.zeros(len(noise.directions)), np.zeros_like(noise.shared))
        self._stretches = [*self._stretches[1 - _STRETCHES :], fresh]

    def on_parts(self, added: NDArray) -> NDArray:
        """Return variances added to x as added to z. An unread jump may pass, or last."""
        n_powers = self.shares.shape[1]
        of_parts = _UNREAD_SHARES * added[:n_powers]
        return np.concatenate([of_parts.ravel(), added[n_powers:]])

    def note_jumps(self, components: NDArray, surplus: NDArray) -> None:
        """Count the squared innovations in these components' jumps as evidence of volatility."""
        np.add.at(self._stretches[-1].surplus, components, np.minimum(surplus, _LARGEST_SURPLUS))

    def note_common_jump(self, direction: int, surplus: float) -> None:
        """The same for a jump along a shared direction."""
        self._stretches[-1].shared_surplus[SLOW, direction] += surplus

    def predict(self, belief: Belief, gap_min: float, step_min: float) -> tuple[NDArray, NDArray]:
        """Move the belief's powers on, and return the `transition` that did so."""
        if step_min != self.dynamics.step_min:
            self.dynamics.note_step(step_min)
        decay, renewal = transition(gap_min, self.dynamics.time_constants_min)
        level = belief.parts[LEVEL].copy()
        belief.predict(decay, renewal, self.dynamics.noise)
        if self.baseline.shape is None and self._learns:
            belief.parts[LEVEL] = level  # the feeder file's powers are nothing to return to
        return decay, renewal

    def without_exports(self, powers: NDArray, with_powers: Callable) -> NDArray:
        """Return the powers with unmetered loads drawn back from exports that metered ones lack.

        The others make up for it as `Belief.with_powers` says, so what the readings show stays.
        """
        low, shifted = np.zeros(len(self._lowest_kw), bool), powers
        while np.count_nonzero(more := ~low & (shifted[0::2] < self._lowest_kw)):
            low |= more
            cross = with_powers(2 * np.flatnonzero(low))
            noise = np.diag((_EXPORT_SHARE * self.dynamics.rated_kva[low]) ** 2)
            slope = regression(cross, cross[0::2][low] + noise)
            shifted = powers + slope @ (self._lowest_kw - powers[0::2])[low]
        return shifted

    def learn(self, step: Step, meters: Meters, belief: Belief) -> None:
        """Take in a step, and learn if it ends a stretch."""
        steps = self._stretches[-1].steps
        steps.append(step)
        if len(steps) < self._stretch_steps:
            return
        dynamics, baseline = self.dynamics, self.baseline
        minutes = np.array([each.minute for each in steps])
        values = meters.by_component([s.rows for s in steps], [s.values for s in steps])
        history = np.concatenate([self._history, values], dtype=np.float32)[-_HISTORY_STEPS:]
        self._history = history  # own readings (steps, C), NaN where there is none
        self._lessons += 1
        if self._learns:
            evidence = _gather(
                self._stretches, len(belief.mean), np.random.default_rng(self._lessons)
            )
            dynamics.learn(evidence)
            dynamics.note_sizes(values)
            if self._co_movement:
                self._co_movement.note_worth(evidence[0])
                if self._co_movement.is_due(self._lessons):
                    self._co_movement.fit(history, dynamics.step_min or 1.0)
                    dynamics.found = self._co_movement.directions
        if self.has_shape:
            baseline.note(values, minutes, dynamics.step_min)
            if baseline.is_due(step.minute):  # a new baseline leaves the estimate where it is
                level, before = baseline.level, baseline.at(step.minute)
                baseline.fit(step.minute, dynamics.size_kw)
                belief.parts[LEVEL] -= baseline.level - level
                belief.parts[SLOW] -= baseline.at(step.minute) - baseline.level - (before - level)

        counts = np.isfinite(history[-200:]).sum(axis=0)
        usual = np.median(counts[counts > 0]) if counts.any() else len(history[-200:])
        revisit = len(history[-200:]) / usual
        dynamics.silent = np.isfinite(history[-4 * self._stretch_steps :]).sum(axis=0) == 0
        dynamics.rebuild()
        layout, self._lowest_kw = belief.layout, np.full(belief.layout.n_devices, -np.inf)
        # A meter that is frozen gets a reading through now and then.
        is_load, is_silent = layout.kind == LOAD, (dynamics.silent | (10 * counts < usual))[0::2]
        if self._learns and (is_load & ~is_silent).any():
            lowest = np.fmin.reduce(history[:, 0::2], initial=0) / layout.rated_kva
            has_past = np.isfinite(history[:, 0::2]).sum(axis=0) >= FEW_READINGS
            lowest = np.minimum(lowest * has_past, np.median(lowest[is_load & ~is_silent]))
            self._lowest_kw[is_load & is_silent] = (lowest * layout.rated_kva)[is_load & is_silent]
        now = baseline.at(step.minute) + belief.parts.sum(axis=0)
        components, values, precisions = dynamics.narrow_unread()
        if len(components):
            gain = belief.constrain(components, values - now[components], precisions)
            step.gains.extend([gain] if gain else [])
        self.shares = dynamics.own_changes(revisit * dynamics.step_min) + 1e-300
        # Telling the fast part from the slow takes a few readings of each meter in one pass.
        self._stretch_steps = int(np.clip(revisit, *_STRETCH_STEPS))
        self._begin_stretch()


def _gather(stretches: list[_Stretch], size: int, rng: np.random.Generator) -> list[Evidence]:
    """Return the evidence of each stretch, newest first, given all readings up to the last."""
    n_parts, _, n_devices = stretches[0].noise.own.shape
    scores = np.zeros((size, 1 + _PROBES))
    parts = scores[: 2 * n_parts * n_devices].reshape(n_parts, 2 * n_devices, 1 + _PROBES)
    evidence = []
    for stretch in reversed(stretches):
        noise = stretch.noise
        kept = np.empty((n_parts, 2 * n_devices, len(stretch.steps), 1 + _PROBES))
        for t, step in reversed(list(enumerate(stretch.steps))):
            for gain in reversed(step.gains):
                gain.pull_back(scores, rng)
            kept[:, :, t] = parts
            parts *= step.decay[:, None, None]
        # Columns of `weights`: the sum over steps of the real score, and of the probes' mean.
        renewal = np.array([step.renewal for step in stretch.steps])
        kinds = np.array([[1, 0]] + [[0, 1 / _PROBES]] * _PROBES)
        weights = (renewal.T[:, :, None, None] * kinds).reshape(n_parts, -1, 2)
        own, shared = noise.squared_scores(kept.reshape(*kept.shape[:2], weights.shape[1]), weights)
        seen = own[..., 0] + _spread(stretch.surplus, noise, own[..., 1])
        shared_seen = shared[..., 0] + stretch.shared_surplus
        evidence.append(Evidence(noise, seen, own[..., 1], shared_seen, shared[..., 1]))
    return evidence


def _spread(surplus: NDArray, noise: Noise, expected: NDArray) -> NDArray:
    """Share each component's surplus (C,) among its device's atoms (K, 3, U), as they vary."""
    q_with_p = noise.own[:, 0] * noise.q_per_p**2
    reach = np.zeros((2, *expected.shape))
    reach[0, :, :2] = reach[1, :, 2] = 1
    reach[1, :, 0] = q_with_p / (q_with_p + noise.own[:, 2] + 1e-300)
    share = reach * expected
    share /= share.sum(axis=(1, 2), keepdims=True) + 1e-300
    return np.einsum("ckau,uc->kau", share, surplus.reshape(-1, 2))
