"""What the tracker tracks: U units, each with two channels, so C = 2U numbers at a time.

A unit is a load or generator (channels: consumed kW and kvar), a pattern of imbalance between the
legs of one (which sums to zero), or, last, the source (relative change of its voltage, and angle in
radians). Channel `2 u` is the first of unit `u`, and `2 u + 1` the second.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.network.feeder import Feeder

LOAD, GENERATOR, IMBALANCE, SOURCE = range(4)
IMBALANCE_SHARE = 0.05  # of an element's rating, until readings by phase show otherwise


class Shared:
    """A record that is never changed once built, so that copies of a tracker can share it."""

    def __deepcopy__(self, memo: dict) -> "Shared":
        return self


class Layout(Shared):
    """The units of a feeder.

    `kind` and `rated_kva` are (U,), `nominal` is (C,), and `to_x` (2L, C) takes channels to
    x = [p_kw; q_kvar]. `from_x` (C, 2L) is its inverse.
    """

    def __init__(self, feeder: Feeder) -> None:
        legs = feeder.injections
        rated = np.maximum(legs["rated_kva"].to_numpy(float), np.abs(feeder.nominal_kva))
        usual = np.median(rated[rated > 0]) if (rated > 0).any() else 1.0
        groups = list(legs.groupby("element", sort=False).indices.values())
        signs = legs["sign"].to_numpy()
        kinds, ratings, blocks, inverses = [], [], [], []
        for group in groups:
            total = rated[group].sum()
            share = rated[group] / total if total else np.full(len(group), 1 / len(group))
            # Each further column moves power from the largest leg to one other.
            block = np.eye(len(group))[:, np.argsort(-share, kind="stable")]
            block[:, 1:] -= block[:, :1]
            block[:, 0] = share
            total = total or 0.5 * usual  # a placeholder of zero kW may still draw power
            kinds += [LOAD if signs[group[0]] > 0 else GENERATOR] + [IMBALANCE] * (len(group) - 1)
            ratings += [total] + [IMBALANCE_SHARE * total] * (len(group) - 1)
            blocks.append(block)
            inverses.append(np.linalg.inv(block) if len(group) > 1 else block)

        self.kind = np.array([*kinds, SOURCE])
        self.rated_kva = np.array([*ratings, 1.0])
        self.n_units, self.n_channels = len(self.kind), 2 * len(self.kind)
        back = np.argsort(np.concatenate([np.zeros(0, int), *groups]))
        self._to_legs = sparse.block_diag([*blocks, np.zeros((0, 1))], format="csr")[back]
        from_legs = sparse.block_diag([*inverses, np.zeros((1, 0))], format="csc")[:, back]
        self.to_x = sparse.csr_array(
            sparse.vstack([sparse.kron(self._to_legs, [e]) for e in np.eye(2)])
        )
        self.from_x = sparse.csr_array(
            sparse.hstack([sparse.kron(from_legs, e[:, None]) for e in np.eye(2)])
        )
        self.to_x.eliminate_zeros()
        self.from_x.eliminate_zeros()
        self.nominal = (from_legs @ feeder.nominal_kva).view(float)
        self._plain = (self._to_legs != sparse.eye_array(*self._to_legs.shape)).nnz == 0

    def demand_kva(self, channels: NDArray) -> NDArray:
        """Return the (L,) complex demands of (C,) channels."""
        units = channels.view(complex)
        return units[:-1] if self._plain else self._to_legs @ units

    def leg_variance(self, covariance: NDArray) -> NDArray:
        """Return the (2L,) variances of x from the channels' (C, C) covariance."""
        if self._plain:
            return covariance.diagonal()[:-2].reshape(-1, 2).T.ravel()
        return (self.to_x @ (self.to_x @ covariance).T).diagonal()
