"""Sparse solves for many right-hand sides at once, several times faster than SuperLU's.

Nodes that do not touch each other can be eliminated together, and a feeder is used up in a few
dozen such rounds. A solve visits only the nodes between its inputs and its outputs, which for a few
sensors is a small part of the feeder.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dsse_lib.compiled import Blocks, Indices, Mask, Rows, Vector, kernel
from dsse_lib.network.reduction import unconnected_pivots

_CORE_NODES = 30  # so few are left to an ordinary LU
_PANEL = 24  # columns that are solved together, and stay in the cache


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
        self._place = np.argsort(np.concatenate([*rounds, left]))
        self._n_eliminated = (len(self._place) - len(left)) // 2
        self._every_node = np.arange(len(self._place) // 2)
        down, up, pivots = (self._assemble(pieces) for pieces in (lower, upper, inverse))
        self._sweeps = {
            "N": (_by_node(-down), _by_node(pivots - up)),
            "T": (_by_node(-up.T), _by_node((pivots - down).T)),
        }

    def _assemble(self, pieces: list[tuple]) -> sparse.csr_array:
        """Return the matrix, in the order of elimination, of (block, its rows, its columns)."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for block, rows, columns in pieces:
            block = block.tocoo()
            entries.append((block.data, rows[block.row], columns[block.col]))
        values, row, column = map(np.concatenate, zip(*entries, strict=True))
        place = (self._place[row], self._place[column])
        return sparse.csr_array((values, place), shape=(len(self._place),) * 2)

    def product(
        self, outputs: sparse.sparray, inputs: sparse.sparray, columns: NDArray, trans: str = "N"
    ) -> NDArray:
        """Return `outputs @ inv(matrix) @ inputs @ columns`, or with "T" that of its transpose."""
        if columns.ndim == 1:
            return self.product(outputs, inputs, columns[:, None], trans)[:, 0]
        (forward, backward), n_nodes = self._sweeps[trans], len(self._place) // 2
        inputs, outputs, core = inputs.tocoo(), outputs.tocoo(), slice(2 * self._n_eliminated, None)
        fed = self._place.take(inputs.row), inputs.col.astype(int), inputs.data
        read = outputs.row.astype(int), self._place.take(outputs.col), outputs.data
        needed, found = _needed(*backward[:2], read[1], self._n_eliminated), []
        for panel in np.array_split(columns, max(-(-columns.shape[1] // _PANEL), 1), axis=1):
            x, is_live = _sparse_product(*fed, np.ascontiguousarray(panel, float), 2 * n_nodes)
            _sweep(*forward, x, self._every_node, is_live, 1.0)
            x[core], is_live[self._n_eliminated :] = self._core.solve(x[core], trans=trans), True
            _sweep(*backward, x, needed, is_live, 0.0)
            found.append(_sparse_product(*read, x, outputs.shape[0])[0])
        return found[0] if len(found) == 1 else np.hstack(found)


def _by_node(matrix: sparse.sparray) -> tuple[NDArray, NDArray, NDArray]:
    """Return where each node's 2 x 2 blocks start, the nodes of their columns, and the blocks."""
    blocks = matrix.tocsr().tobsr((2, 2))
    return blocks.indptr.astype(int), blocks.indices.astype(int), blocks.data


@kernel
def _needed(starts: Indices, nodes: Indices, read: Indices, n_eliminated: int) -> NDArray:
    """Return the eliminated nodes on which the rows that are `read` depend, last first."""
    is_needed = np.zeros(len(starts) - 1, np.bool_)
    for row in read:
        is_needed[row // 2] = True
    needed, first = np.empty(n_eliminated, np.int64), n_eliminated
    for node in range(n_eliminated):
        if is_needed[node]:
            first -= 1
            needed[first] = node
            for entry in range(starts[node], starts[node + 1]):
                is_needed[nodes[entry]] = True
    return needed[first:]


@kernel
def _sweep(
    starts: Indices,
    nodes: Indices,
    blocks: Blocks,
    x: Rows,
    order: Indices,
    is_live: Mask,
    own: float,
) -> None:
    """Replace the rows of each node in turn by `own` times themselves plus its blocks times x.

    The rows of a node that `is_live` does not mark are zero.
    """
    width = x.shape[1]
    first, second = np.zeros(width), np.zeros(width)
    for node in order:
        is_reached = False
        for entry in range(starts[node], starts[node + 1]):
            if is_live[nodes[entry]]:
                is_reached, j = True, 2 * nodes[entry]
                a, b = blocks[entry, 0, 0], blocks[entry, 0, 1]
                c, d = blocks[entry, 1, 0], blocks[entry, 1, 1]
                for k in range(width):
                    first[k] += a * x[j, k] + b * x[j + 1, k]
                    second[k] += c * x[j, k] + d * x[j + 1, k]
        if is_reached:
            is_live[node] = True
            for k in range(width):
                x[2 * node, k], first[k] = own * x[2 * node, k] + first[k], 0.0
            for k in range(width):
                x[2 * node + 1, k], second[k] = own * x[2 * node + 1, k] + second[k], 0.0


@kernel
def _sparse_product(
    rows: Indices, columns: Indices, values: Vector, dense: Rows, n_rows: int
) -> tuple[NDArray, NDArray]:
    """Return a matrix in coordinate form times a dense one, and which pairs of rows are not 0."""
    product, is_live = np.zeros((n_rows, dense.shape[1])), np.zeros((n_rows + 1) // 2, np.bool_)
    for entry in range(len(rows)):
        row, column, value, size = rows[entry], columns[entry], values[entry], 0.0
        for k in range(dense.shape[1]):
            product[row, k] += value * dense[column, k]
            size += abs(dense[column, k])
        is_live[row // 2] |= size != 0
    return product, is_live


def _invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the inverse of a matrix of 2 x 2 blocks on the diagonal."""
    main, above, below = (matrix.diagonal(k) for k in (0, 1, -1))
    a, b, c, d = main[::2], above[::2], below[::2], main[1::2]
    blocks = (np.array([d, -b, -c, a]) / (a * d - b * c)).T.reshape(-1, 2, 2)
    nodes = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, nodes[:-1], nodes)).tocsr()
