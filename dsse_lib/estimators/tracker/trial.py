"""One step's readings, set against the prior through the power flow linearised at a point."""

import numpy as np
from numpy.typing import NDArray

from dsse_lib.estimators.tracker.algebra import whitener
from dsse_lib.estimators.tracker.batch import Batch, Windows
from dsse_lib.estimators.tracker.belief import Belief
from dsse_lib.estimators.tracker.learning import Model
from dsse_lib.estimators.tracker.meters import NONE, Meters
from dsse_lib.estimators.tracker.physics import Jacobian, Point

_MOST_REFERENCES, _Q_PER_P = 200, 0.3
_LINEAR_ERROR = 0.15  # of the change that the own readings make to one of the network
_FLOW_ERROR = 0.02  # of a flow, in a cross-check: losses, and loads that the file does not have


class Trial:
    """The `prior` and the estimate `x`; m readings, their `noise` and which are `used`."""

    def __init__(
        self,
        belief: Belief,
        model: Model,
        meters: Meters,
        minute: float,
        batch: Batch,
        windows: Windows | None,
    ) -> None:
        self._belief, self._model, self.meters = belief, model, meters
        self.batch, self._windows, self.noise = batch, windows, batch.sigmas**2
        self.is_network = ~meters.sensors.is_direct[batch.rows]
        self.used = np.ones(len(batch.rows), bool)
        self.jumped = np.zeros(belief.layout.n_powers)  # how far, by their own readings
        powers = model.baseline.at(minute) + np.add.reduce(belief.parts)
        self.x = self.prior = np.concatenate([powers, belief.extras])
        self._seen = self.prior[None]  # the prior over each window
        if windows is not None:
            self._seen = self._seen.repeat(len(windows.weights), axis=0)
            past = np.array([model.baseline.at(minute - ago) for ago in windows.middle_min])
            self._seen[:, : len(powers)] = past + windows.weights @ belief.parts

    def linearise(self, jacobian: Jacobian, point: Point | None = None) -> None:
        """Begin the `update`, or begin it again, and find the `innovation`."""
        rows, noise = self.batch.rows, self._model.dynamics.noise
        self.jacobian = jacobian.with_currents(rows, self.batch.values)
        self.point: Point = point or self.point
        self.update = self._belief.prepare(self.jacobian, rows, self._windows, noise)
        self.innovation = self.innovation_at(self.point)

    def innovation_at(self, point: Point) -> NDArray:
        """Return the readings less the prior's, by the power flow at a point and the Jacobian."""
        rows, windows = self.batch.rows, self._windows
        moved = self.jacobian.readings(rows, point.toward(self._seen).T)
        moved = moved[np.arange(len(rows)), windows.of] if windows else moved[:, 0]
        return point.sensors.residual(rows, self.batch.values, point.values[rows] + moved)

    def turn(self, which: NDArray) -> None:
        """Turn some readings round."""
        self.innovation -= 2 * which * self.batch.values
        self.batch = self.batch._replace(values=self.batch.values * (1 - 2 * which))

    def deny(self, loads: list[int]) -> None:
        """Use none of these loads' own readings."""
        self.used &= ~np.isin(self.meters.component[self.batch.rows] // 2, loads)
        self.jumped.reshape(-1, 2)[loads] = 0

    def residuals(self) -> NDArray:
        """Return the readings less the estimate's, and zero for those of the past."""
        rows, point, windows = self.batch.rows, self.point, self._windows
        offsets = point.toward(self.x)[self.jacobian.supply.stop :]
        fitted = point.values[rows] + self.jacobian.offsets(rows, offsets)
        is_now = windows is None or windows.middle_min[windows.of] == 0
        return point.sensors.residual(rows, self.batch.values, fitted) * is_now

    def cross_check(self, used: NDArray, asked: NDArray) -> tuple[NDArray, NDArray]:
        """A `screening.CrossCheck`: own readings speak of the network's, and those of own ones."""
        rows, values, network = self.batch.rows, self.batch.values, np.flatnonzero(self.is_network)
        component, slope = self.meters.component[rows], self.meters.slope[rows]
        own, added = used & (component != NONE), 0 * self._belief.parts
        added[0, component[own]] = (self.innovation / slope)[own] ** 2  # any may have jumped
        left = self.update.take_own(self.innovation, self.noise, used, added)
        of_linearising = (_LINEAR_ERROR * (self.innovation[network] - left)) ** 2
        if self.is_network[asked[0]]:
            places = np.searchsorted(network, asked)
            implied = values[asked] - left[places]
            variance = self.update.covariance(places).diagonal().clip(1e-12)
            return implied, variance + of_linearising[places] + (_FLOW_ERROR * implied) ** 2
        is_flow = self.meters.sensors.is_flow[rows]
        places = np.flatnonzero(used[network])
        places = places[np.argsort(~is_flow[network[places]], kind="stable")][:_MOST_REFERENCES]
        noise = (self.noise + is_flow * (_FLOW_ERROR * values) ** 2)[network] + of_linearising
        references = rows[network[places]]
        # A load's reactive power is in doubt with its active power, and must not speak for it.
        moved = np.zeros(self.jacobian.supply.start + 1)  # the last stands for no component
        moved[component] = self.innovation / slope
        of_p = component[asked][(component[asked] != NONE) & (component[asked] % 2 == 0)]
        doubt = np.hypot(moved[of_p + 1], _Q_PER_P * moved[of_p])
        by_q = self.jacobian.columns(references, of_p + 1) * doubt
        whiten = whitener(self.update.covariance(places) + np.diag(noise[places]) + by_q @ by_q.T)
        effect = whiten @ self.jacobian.columns(references, component[asked].clip(0))
        effect *= (component[asked] != NONE) / slope[asked]
        precision = (effect**2).sum(axis=0) + 1e-100
        taken = values[asked] - self.innovation[asked] * ~used[asked]
        white = whiten @ left[places]
        change = white @ effect / precision
        # What is not known of a distrusted load itself is no doubt on the references. But they are
        # worth less if much else is amiss.
        known = np.maximum(1 - precision * self.update.variance[asked] * ~used[asked], 0.1)
        amiss = (white @ white - precision * change**2) / max(len(white) - 1, 1)
        return taken + change, known / precision * np.maximum(amiss, 1)
