"""The state x, in named blocks: powers, source, settings, ratios, then the meters' gains.

The powers are those of U devices, with two components each, so C = 2U. A device is a load or
generator (consumed kW, then kvar), or a pattern of imbalance between the legs of one, which sums to
zero. The other components, the *extras*, are departures from the feeder as filed or last reported.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.network.controls import movable_settings
from dsse_lib.network.feeder import Feeder
from dsse_lib.network.neutrals import neutrals_of
from dsse_lib.network.topology import Tree, fixed_transformers

LOAD, GENERATOR, IMBALANCE = KINDS = range(3)
IMBALANCE_SHARE = 0.05  # of an element's rating, until readings by phase show otherwise
_FEWEST_ALIKE = 3  # transformers, for a ratio that they share
_PLACEHOLDER = 0.01  # of the median rating; a smaller one says nothing of the power drawn


class Shared:
    """A record that is never changed once built, so that copies of a tracker can share it."""

    def __deepcopy__(self, memo: dict) -> "Shared":
        return self


class Layout(Shared):
    """The devices of a feeder, and where each block lies.

    `kind` and `rated_kva` are (U,), `nominal` is (C,), and `to_legs` (2L, C) takes the powers to
    the legs' [p_kw; q_kvar]. `from_legs` (C, 2L) is its inverse.

    These slices count from the first extra. `source` holds the relative rise that the source's
    phases share, that of each phase alone, and its angle in radians. `settings` holds the taps and
    switches in `setting_names`; with the source they make the `supply`. `ratios` holds an error for
    each of the fixed `transformers`, then one that they share. `to_taps` takes those to their
    relative taps, and `ratio_rise` to the nodes' relative voltages.
    """

    def __init__(self, feeder: Feeder) -> None:
        legs = feeder.injections
        rated = np.maximum(legs["rated_kva"].to_numpy(float), np.abs(feeder.nominal_kva))
        usual = np.median(rated[rated > 0]) if (rated > 0).any() else 1.0
        signs = legs["sign"].to_numpy()
        groups = list(legs.groupby("element", sort=False).indices.values())
        kinds, ratings, blocks, inverses = [], [], [], []
        for group in groups:
            total = rated[group].sum()
            share = rated[group] / total if total else np.full(len(group), 1 / len(group))
            # Each further column moves power from the largest leg to one other.
            block = np.eye(len(group))[:, np.argsort(-share, kind="stable")]
            block[:, 1:] -= block[:, :1]
            block[:, 0] = share
            total = total if total > _PLACEHOLDER * usual else usual
            kinds += [LOAD if signs[group[0]] > 0 else GENERATOR] + [IMBALANCE] * (len(group) - 1)
            ratings += [total] + [IMBALANCE_SHARE * total] * (len(group) - 1)
            blocks.append(block)
            inverses.append(np.linalg.inv(block) if len(group) > 1 else block)

        self.kind, self.rated_kva = np.array(kinds, int), np.array(ratings, float)
        self.has_generators = GENERATOR in kinds
        self.n_devices, self.n_powers = len(kinds), 2 * len(kinds)
        back = np.argsort(np.concatenate([np.zeros(0, int), *groups]))
        self._to_kva = sparse.block_diag([*blocks, np.zeros((0, 0))], format="csr")[back]
        from_kva = sparse.block_diag([*inverses, np.zeros((0, 0))], format="csc")[:, back]
        halves = np.eye(2)[:, None]
        self.to_legs = sparse.csr_array(
            sparse.vstack([sparse.kron(self._to_kva, e) for e in halves])
        )
        self.from_legs = sparse.csr_array(
            sparse.hstack([sparse.kron(from_kva, e.T) for e in halves])
        )
        self.to_legs.eliminate_zeros()
        self.from_legs.eliminate_zeros()
        self.nominal = (from_kva @ feeder.nominal_kva).astype(complex).view(float)
        self._plain = (self._to_kva != sparse.eye_array(len(kinds))).nnz == 0

        self.tree, self.neutrals = Tree(feeder), neutrals_of(feeder)
        self.setting_names = movable_settings(feeder, self.tree)
        self.transformers, rise = fixed_transformers(feeder, self.tree)
        alike = np.sign(rise.sum(axis=0))[:, None][:, : len(self.transformers) >= _FEWEST_ALIKE]
        self.to_taps = sparse.hstack([sparse.eye_array(len(alike)), alike], format="csr")
        self.ratio_rise = rise @ self.to_taps
        self.ratio_rise_squared = self.ratio_rise**2
        self.source = slice(0, len(feeder.source.nodes) + 2)
        self.settings = slice(self.source.stop, self.source.stop + len(self.setting_names))
        self.supply = slice(0, self.settings.stop)
        self.ratios = slice(self.supply.stop, self.supply.stop + self.to_taps.shape[1])

    def demand_kva(self, powers: NDArray) -> NDArray:
        """Return the (L,) complex demands of (C,) powers."""
        return powers.view(complex) if self._plain else self._to_kva @ powers.view(complex)

    def leg_variance(self, covariance: NDArray) -> NDArray:
        """Return the (2L,) variances of the legs' powers from the powers' (C, C) covariance."""
        if self._plain:
            return covariance.diagonal().reshape(-1, 2).T.ravel()
        return (self.to_legs @ (self.to_legs @ covariance).T).diagonal()
