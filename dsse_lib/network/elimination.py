"""Sparse solves for many right-hand sides at once, several times faster than SuperLU's.

Nodes that do not touch each other can be eliminated together, and a feeder is used up in a few
dozen such rounds. A solve is then one sparse product per round, on all its columns.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_lib.network.reduction import unconnected_pivots

_CORE_NODES = 30  # so few are left to an ordinary LU


class Elimination:
    """The block LU of a real (2N, 2N) matrix in which rows `2 n` and `2 n + 1` belong to node n."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rest, left = sparse.csr_array(matrix), np.arange(matrix.shape[0])
        rng = np.random.default_rng(0)
        rounds, lower, upper, inverse = [], [], [], []
        while len(left) > 2 * _CORE_NODES:
            by_node = rest[:, ::2]
            by_node = by_node[::2] + 1j * by_node[1::2]
            gone = unconnected_pivots(by_node, len(left) // 2, rng).repeat(2)
            if gone.mean() < 0.02:
                break
            gone_rows, kept_rows = rest[gone], rest[~gone]
            pivots = _invert_blocks(gone_rows[:, gone])
            below, beside = kept_rows[:, gone] @ pivots, gone_rows[:, ~gone]
            rounds.append(left[gone])
            lower.append((below, left[~gone], left[gone]))
            upper.append((pivots @ beside, left[gone], left[~gone]))
            inverse.append((pivots, left[gone], left[gone]))
            rest, left = kept_rows[:, ~gone] - below @ beside, left[~gone]
        self._core = splu(rest.tocsc())
        self._order = np.concatenate([*rounds, left])
        self._place = np.argsort(self._order)
        bounds = np.cumsum([0, *map(len, rounds), len(left)]).tolist()
        self._rounds = [slice(*ends) for ends in pairwise(bounds)]
        down, up, pivots = (self._assemble(pieces) for pieces in (lower, upper, inverse))
        self._sweeps = {
            "N": [self._by_round(down), self._by_round(pivots - up)],
            "T": [self._by_round(up.T), self._by_round((pivots - down).T)],
        }

    def _assemble(self, pieces: list[tuple]) -> sparse.csr_array:
        """Return the matrix, in the order of elimination, of (block, its rows, its columns)."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for block, rows, columns in pieces:
            block = block.tocoo()
            entries.append((block.data, rows[block.row], columns[block.col]))
        values, row, column = map(np.concatenate, zip(*entries, strict=True))
        place = (self._place[row], self._place[column])
        return sparse.csr_array((values, place), shape=(len(self._order),) * 2)

    def _by_round(self, matrix: sparse.sparray) -> list[tuple[slice, sparse.csr_array]]:
        matrix = matrix.tocsr()
        return [(rows, matrix[rows]) for rows in self._rounds]

    def solve(self, columns: NDArray, trans: str = "N") -> NDArray:
        """Return the solutions (2N, k) of the matrix, or with `trans="T"` of its transpose."""
        forward, backward = self._sweeps[trans]
        x, core = columns.take(self._order, axis=0), self._rounds[-1]
        for rows, block in forward[1:]:
            x[rows] -= block @ x
        x[core] = self._core.solve(x[core], trans=trans)
        for rows, block in reversed(backward[:-1]):
            x[rows] = block @ x
        return x.take(self._place, axis=0)


def _invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the inverse of a matrix of 2 x 2 blocks on the diagonal."""
    main, above, below = (matrix.diagonal(k) for k in (0, 1, -1))
    a, b, c, d = main[::2], above[::2], below[::2], main[1::2]
    blocks = (np.array([d, -b, -c, a]) / (a * d - b * c)).T.reshape(-1, 2, 2)
    nodes = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, nodes[:-1], nodes)).tocsr()
