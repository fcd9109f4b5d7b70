"""Algebra on a covariance `blocks + factor @ factor.T` that has one block for each of U devices.

Its n = U K 2 rows are ordered by device, then by the K parts, then by the two components.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsse_lib.compiled import Blocks, Indices, Rows, Vector, kernel
from dsse_lib.estimators.tracker.dynamics import N_PARTS

WIDTH = 2 * N_PARTS


def by_device(rows: NDArray) -> NDArray:
    """Reorder (K C, j) or (K, C, j) as (n, j)."""
    columns = rows.shape[-1]
    return rows.reshape(N_PARTS, -1, 2 * columns).transpose(1, 0, 2).reshape(-1, columns)


def by_part(rows: NDArray) -> NDArray:
    """Reorder (n, j) as (K C, j)."""
    columns = rows.shape[-1]
    swapped = rows.reshape(-1, N_PARTS, 2 * columns).transpose(1, 0, 2)
    return swapped.reshape(-1, columns)


@kernel
def sums_of_parts(blocks: Blocks, factor: Rows) -> tuple[NDArray, NDArray]:
    """Return the blocks (U, 2, 2) and the factor (C, r) of the sums of the parts."""
    own, shared = np.zeros((len(blocks), 2, 2)), np.zeros((2 * len(blocks), factor.shape[1]))
    for device in range(len(blocks)):
        for i in range(WIDTH):
            for k in range(factor.shape[1]):
                shared[2 * device + i % 2, k] += factor[WIDTH * device + i, k]
            for j in range(WIDTH):
                own[device, i % 2, j % 2] += blocks[device, i, j]
    return own, shared


@kernel
def add_squares(blocks: Blocks, columns: Rows) -> None:
    """Add the diagonal blocks of `columns @ columns.T` to `blocks`."""
    for device in range(len(blocks)):
        for i in range(WIDTH):
            for j in range(i + 1):
                total = 0.0
                for k in range(columns.shape[1]):
                    total += columns[WIDTH * device + i, k] * columns[WIDTH * device + j, k]
                blocks[device, i, j] += total
                blocks[device, j, i] = blocks[device, i, j]


@kernel
def take_squares(blocks: Blocks, starts: Indices, places: Indices, values: Vector) -> None:
    """Take the diagonal blocks of `rows.T @ rows` from `blocks`; the rest are `rows` as CSR."""
    for row in range(len(starts) - 1):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                device = places[a] // WIDTH
                if places[b] // WIDTH == device:
                    blocks[device, places[a] % WIDTH, places[b] % WIDTH] -= values[a] * values[b]


@kernel
def renewed_factor(factor: Rows, decay: Vector, fresh: Rows, parts: Indices) -> NDArray:
    """Return the factor decayed, with j more columns: `fresh` (C, j), each on one of the parts."""
    rank = factor.shape[1]
    renewed = np.empty((len(factor), rank + len(parts)))
    for row in range(len(factor)):
        part, component = row % WIDTH // 2, row // WIDTH * 2 + row % 2
        for k in range(rank):
            renewed[row, k] = decay[part] * factor[row, k]
        for k in range(len(parts)):
            renewed[row, rank + k] = fresh[component, k] * (parts[k] == part)
    return renewed


def block_whitener(covariance: sparse.csr_array) -> sparse.csr_array:
    """Return sparse T with `T.T @ T` the inverse of a covariance that falls into small blocks."""
    label = connected_components(covariance, directed=False)[1]
    order, sizes = np.argsort(label, kind="stable"), np.bincount(label)
    pieces = []
    for size in np.unique(sizes):
        members = order[sizes[label[order]] == size].reshape(-1, size)
        row, column = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = covariance[row, column].reshape(-1, size, size) * (1 + 1e-12 * np.eye(size))
        pieces.append((np.linalg.inv(np.linalg.cholesky(blocks)).ravel(), row, column))
    values, row, column = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (row, column)), shape=covariance.shape)
