"""Estimators that learn from history what the real-time readings leave open.

After De la Varga, Pineda, Morales and Porras, "Learning-based State Estimation in Distribution
Systems with Limited Real-Time Measurements". Equation numbers are theirs.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.estimators.nonlinear_wls import Solution
from dsse_lib.estimators.voltage_state import VoltageMeters
from dsse_lib.network.feeder import Feeder
from dsse_lib.readings.locating import Key

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

METHODS = ("BN", "FL", "UN", "SF", "SF*", "PM", "PM*", "1NN", "20NN", "MAP")
"""The names of the methods of `LearnedEstimators`."""
_NEIGHBOURS = {"1NN": 1, "20NN": 20}
_FOLDS = 3
# On real loads a star's features are almost linear in the readings. What is left of them below
# this share of the largest singular value is the solver's rounding, and must not be fitted.
_COLLINEAR = 1e-4


class LearnedEstimators:
    """The nine methods of De la Varga et al. and a MAP estimate, each trained when first used.

    - BN: WLS on all readings, the delayed ones too, (2). It is out of reach in real time.
    - FL: the flat state.
    - UN: a state that fits the available readings, (8).
    - SF, SF*: the state regressed on the available readings, (5) and (10).
    - PM, PM*: WLS, with the delayed readings regressed on the available ones, (7) and (13).
    - 1NN, 20NN: the mean state of the past instances whose standardised readings are nearest.
    - MAP: WLS on the available readings, with the past states as a Gaussian prior.

    A star adds to the regression's features what the delayed meters would read in UN's state.

    Args:
        feeder: The network.
        available: The (element, phase, quantity) of the m_a real-time meters, as `VoltageMeters`
            takes them.
        delayed: Those of the m_d meters that report late.
        sigma: The standard deviations (m,) of the available meters and then of the delayed ones,
            each in the unit of its quantity.
        history: K past instances of all m readings, (K, m), in that order and those units.
        regressor: An instance of any scikit-learn regressor, which sees standardised data; by
            default a linear one.

    Attributes:
        available: The real-time meters.
        delayed: The delayed meters.
        meters: All of them.
    """

    def __init__(
        self,
        feeder: Feeder,
        available: Iterable[Key],
        delayed: Iterable[Key],
        sigma: ArrayLike,
        history: ArrayLike,
        regressor: "BaseEstimator | None" = None,
    ) -> None:
        self.available = VoltageMeters(feeder, available)
        self.delayed = VoltageMeters(feeder, delayed)
        self.meters = VoltageMeters(feeder, self.available.keys + self.delayed.keys)
        self._sigma = _complete(sigma, self.meters, "sigma")[0]
        self._history = _complete(history, self.meters, "The history")
        self._split = len(self.available.keys)
        self._regressor = regressor
        self._fitted: dict[str, Any] = {}
        self._pseudo_sigma: dict[str, NDArray] = {}
        self._last_unobservable: tuple[NDArray, Solution] | None = None
        if not self.available.keys or not self.delayed.keys:
            raise InputError("Name at least one available meter and one delayed meter.")
        least = max(len(self._sigma), len(self.meters.flat), *_NEIGHBOURS.values()) + 2
        if len(self._history) < least:
            raise InputError(
                f"A history of {len(self._history)} instances cannot determine the regressions "
                f"and the prior. Give at least {least}, and ten times as many if you can."
            )

    @cached_property
    def retrospective(self) -> Solution:
        """The WLS state of each past instance. Those that do not converge are not learned from."""
        rank = np.linalg.matrix_rank(
            self.meters.jacobian(self.meters.flat[None])[0] / self._sigma[:, None]
        )
        if rank < len(self.meters.flat):
            raise InputError(
                f"All the meters together fix only {rank} of the {len(self.meters.flat)} unknown "
                "magnitudes and angles, so the past states are unknown too. Add delayed meters, "
                "with a reading of zero power at each bus that has no load."
            )
        solution = self.meters.wls(self._history, self._sigma)
        if solution.converged.mean() < 0.5:
            raise InputError(
                f"WLS converges on only {solution.converged.sum()} of {len(self._history)} past "
                "instances. Check the history's column order, units (kW, kvar) and signs."
            )
        return solution

    @cached_property
    def past_unobservable(self) -> Solution:
        """UN's state for each past instance, from which the starred methods take features."""
        return self.available.wls(self._history[:, : self._split], self._sigma[: self._split])

    def estimate(self, method: str, readings: ArrayLike) -> Solution:
        """Estimate the states of K instances.

        Args:
            method: One of BN, FL, UN, SF, SF*, PM, PM*, 1NN, 20NN and MAP.
            readings: The available readings, (K, m_a); for BN all readings, (K, m).

        Returns:
            The states, as `VoltageMeters` has them. A starred method has converged only where UN
            has too. A method with nothing to solve reports no iterations, and as its cost how badly
            its state fits the available readings.
        """
        if method not in METHODS:
            raise InputError(
                f"There is no method {method!r}.{did_you_mean(method.upper(), METHODS)} "
                f"Choose one of {', '.join(METHODS)}."
            )
        if method == "BN":
            return self.meters.wls(readings, self._sigma)
        values = _complete(readings, self.available, f"The input of {method}")
        sigma = self._sigma[: self._split]
        if method == "UN":
            return self._unobservable(values)
        if method == "MAP":
            past = self.retrospective.state[self.retrospective.converged]
            return self.available.wls(values, sigma, (past.mean(axis=0), np.cov(past.T)))
        if method in ("PM", "PM*"):
            filled = np.hstack([values, self._predict(method, values)])
            solution = self.meters.wls(filled, np.concatenate([sigma, self._pseudo_sigma[method]]))
        else:
            flat = np.tile(self.meters.flat, (len(values), 1))
            state = flat if method == "FL" else self._predict(method, values)
            cost = (((values - self.available.measure(state)) / sigma) ** 2).sum(axis=1)
            solution = Solution(state, np.ones(len(state), bool), np.zeros(len(state), int), cost)
        if method.endswith("*"):
            both = solution.converged & self._unobservable(values).converged
            return replace(solution, converged=both)
        return solution

    def pseudo_measurements(self, method: str, readings: ArrayLike) -> NDArray:
        """Predict the delayed readings from the available ones.

        Args:
            method: As for `estimate`. PM and PM* give the regressions (6) and (12), and the others
                the readings of their state.
            readings: The available readings, (K, m_a).

        Returns:
            The delayed readings, (K, m_d), each in the unit of its quantity.
        """
        if method in ("PM", "PM*"):
            values = _complete(readings, self.available, f"The input of {method}")
            return self._predict(method, values)
        return self.delayed.measure(self.estimate(method, readings).state)

    def _unobservable(self, values: NDArray) -> Solution:
        # UN, SF* and PM* are usually asked about the same readings, one after the other.
        last = self._last_unobservable
        if last is None or not np.array_equal(last[0], values):
            last = values.copy(), self.available.wls(values, self._sigma[: self._split])
            self._last_unobservable = last
        return replace(last[1], state=last[1].state.copy())

    def _predict(self, method: str, values: NDArray) -> NDArray:
        if method not in self._fitted:
            self._fitted[method] = self._fit(method)
        features = values
        if method.endswith("*"):
            features = np.hstack([values, self.delayed.measure(self._unobservable(values).state)])
        return self._fitted[method].predict(features).reshape(len(values), -1)

    def _fit(self, method: str) -> Any:
        """Solve the regression (4), (6), (9) or (11), or index the past for its neighbours."""
        from sklearn.linear_model import LinearRegression
        from sklearn.model_selection import cross_val_predict
        from sklearn.neighbors import KNeighborsRegressor

        features, targets = np.hsplit(self._history, [self._split])
        usable = np.ones(len(features), bool)
        if method.endswith("*"):
            features = np.hstack([features, self.delayed.measure(self.past_unobservable.state)])
            usable &= self.past_unobservable.converged
        if method not in ("PM", "PM*"):
            targets = self.retrospective.state
            usable &= self.retrospective.converged
        features, targets = features[usable], targets[usable]

        if method in _NEIGHBOURS:
            return _standardised(KNeighborsRegressor(_NEIGHBOURS[method])).fit(features, targets)
        linear = self._regressor is None
        default = LinearRegression(tol=_COLLINEAR) if method.endswith("*") else LinearRegression()
        model = _standardised(default if linear else self._regressor)
        model.fit(features, targets)
        if method in ("PM", "PM*"):
            if linear:
                fitted = model.predict(features)
            else:  # a flexible regressor can fit its own training data exactly
                fitted = cross_val_predict(model, features, targets, cv=_FOLDS)
            spread = (targets - fitted.reshape(targets.shape)).std(axis=0)
            self._pseudo_sigma[method] = np.maximum(spread, self._sigma[self._split :])
        return model


def _standardised(regressor: Any) -> Any:
    """Return a copy of the regressor that takes many targets, and data in any units."""
    from sklearn.base import clone, is_regressor
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils import get_tags

    is_estimator = hasattr(regressor, "__sklearn_tags__") and not isinstance(regressor, type)
    if not is_estimator or not is_regressor(regressor):
        raise InputError(
            f"{regressor!r} is not a scikit-learn regressor. Give an instance, such as Ridge()."
        )
    model = clone(regressor)
    if not get_tags(model).target_tags.multi_output:
        model = MultiOutputRegressor(model)
    scaled = make_pipeline(StandardScaler(), model)
    return TransformedTargetRegressor(scaled, transformer=StandardScaler(), check_inverse=False)


def _complete(readings: ArrayLike, meters: VoltageMeters, what: str) -> NDArray:
    """Return a copy (K, m) of the readings, which must hold a number for every meter."""
    values = np.array(readings, float, ndmin=2)
    if values.ndim != 2 or values.shape[1] != len(meters.keys) or not len(values):
        raise InputError(
            f"{what} has shape {np.shape(readings)}. Give a row for each instance and a column "
            f"for each of the {len(meters.keys)} meters."
        )
    gaps = np.argwhere(~np.isfinite(values))
    if len(gaps):
        row, column = gaps[0]
        element, _, quantity = meters.keys[column]
        raise InputError(
            f"{what} has no {quantity} of {element} in row {row}. A learned method needs every "
            "reading: leave out that instance, or that meter."
        )
    return values
