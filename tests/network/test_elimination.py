"""The pruned sparse solves against a dense inverse, and against the power flow itself."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dsse_lib as dsse
from dsse_lib.network import elimination, sensitivity
from dsse_lib.network.elimination import Elimination


@cache
def system(n_nodes, n_loops):
    """Return the factors and the inverse of unsymmetric blocks on a random tree with loops."""
    rng, links = np.random.default_rng(n_nodes), np.eye(n_nodes)
    later = np.arange(1, n_nodes)
    links[later, rng.integers(np.maximum(later - 4, 0), later)] = 1
    links[tuple(rng.integers(n_nodes, size=(2, n_loops)))] = 1
    matrix = np.kron(links + links.T > 0, np.ones((2, 2))) * rng.normal(size=(2 * n_nodes,) * 2)
    matrix += np.diag(np.abs(matrix).sum(axis=1))
    return Elimination(sparse.csc_array(matrix)), np.linalg.inv(matrix)


def scattered(rng, shape, count):
    """Return a sparse matrix with so many entries, some of which may share a place."""
    places = tuple(rng.integers(size, size=count) for size in shape)
    return sparse.coo_array((rng.normal(size=count), places), shape=shape)


@pytest.mark.parametrize("trans", "NT")
@pytest.mark.parametrize(("n_nodes", "n_loops"), [(10, 0), (200, 0), (200, 25)])
@pytest.mark.parametrize(("n_read", "n_fed"), [(2, 2), (2, 900), (900, 2), (900, 900), (0, 0)])
def test_a_product_is_that_of_the_dense_inverse(n_nodes, n_loops, n_read, n_fed, trans):
    (factors, inverse), rng = system(n_nodes, n_loops), np.random.default_rng(0)
    assert (factors._n_eliminated > n_nodes / 2) == (n_nodes == 200)
    for width in (0, 1, elimination._PANEL, 2 * elimination._PANEL + 1):
        outputs = scattered(rng, (5, 2 * n_nodes), n_read)
        inputs = scattered(rng, (2 * n_nodes, 7), n_fed)
        columns = rng.normal(size=(width, 7)).T
        expected = outputs @ (inverse.T if trans == "T" else inverse) @ (inputs @ columns)
        found = factors.product(outputs.tocsr(), inputs, columns, trans)
        assert found.shape == (5, width)
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("trans", "NT")
def test_each_row_and_column_alone_reaches_all_that_it_should(trans):
    factors, inverse = system(200, 25)
    inverse, every = inverse.T if trans == "T" else inverse, sparse.eye_array(400, format="csr")
    change = np.random.default_rng(0).normal(size=400)
    rows = [factors.product(every[[k]], every, change, trans)[0] for k in range(400)]
    assert_allclose(rows, inverse @ change, atol=1e-13)
    columns = [factors.product(every, every, unit, trans) for unit in np.eye(400)]
    assert_allclose(np.transpose(columns), inverse, atol=1e-13)


def test_columns_that_cancel_or_hold_nan_are_not_taken_for_zeros():
    (factors, inverse), every = system(200, 0), sparse.eye_array(400)
    columns = np.zeros((400, 3))
    columns[399, :2], columns[100, 2] = (1, -1), np.nan
    found = factors.product(every, every, columns)
    assert_allclose(found[:, :2], inverse @ columns[:, :2], atol=1e-13)
    assert np.isnan(found[:, 2]).all()


def test_one_output_needs_a_small_part_of_the_nodes():
    factors = system(200, 0)[0]
    starts, nodes, _ = factors._sweeps["N"][1]
    needed = elimination._needed(starts, nodes, np.array([0]), factors._n_eliminated)
    assert 0 < len(needed) < factors._n_eliminated / 10


@pytest.mark.parametrize("many_solves", [False, True])
def test_chosen_outputs_move_as_the_power_flow_does(many_solves, monkeypatch):
    monkeypatch.setattr(sensitivity, "_ELIMINATION_NODES", 0)
    feeder, rng = dsse.load_feeder("ieee123"), np.random.default_rng(0)
    voltage_pu, demand_kva = dsse.power_flow(feeder).voltage_pu, feeder.nominal_kva
    slopes = sensitivity.Sensitivity(feeder, voltage_pu, demand_kva, many_solves)
    assert isinstance(slopes._factors, Elimination) == many_solves
    change = rng.normal(size=(2 * len(demand_kva), 3))
    p_kw, q_kvar = np.split(change.T, 2, axis=1)
    up, down = (dsse.power_flow(feeder, demand_kva + k * (p_kw + 1j * q_kvar)) for k in (1, -1))
    moved = np.ascontiguousarray(up.voltage_pu - down.voltage_pu).view(float).T / 2
    for outputs in (None, scattered(rng, (4, len(moved)), 12).tocsr()):
        expected = moved if outputs is None else outputs @ moved
        found = slopes.apply_parts(change, outputs)
        assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
        weights = rng.normal(size=(len(expected), 2))
        assert_allclose(change.T @ slopes.adjoint_parts(weights, outputs), found.T @ weights, 1e-6)
