"""The quantiser against its noise model, and the sharing of bits against every possible split."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from dsse_lib.errors import InputError
from dsse_lib.planning.bits import quantise, share_bits, variance_after_reading


@pytest.mark.parametrize("bits", [1, 2, 6])
@pytest.mark.parametrize("value", [-3.0, 0.37, 5.0])
def test_the_error_of_a_constant_is_unbiased_and_of_the_stated_size(bits, value):
    got, std = quantise(np.full(40_000, value), -3, 5, bits, np.random.default_rng(0))
    assert abs(got.mean() - value) < 0.02 * std[0]
    assert got.std() == pytest.approx(std[0], rel=0.02)


def test_only_so_many_codes_are_sent_even_for_values_out_of_range():
    got, _ = quantise(np.linspace(-50, 50, 5000), 0, 7, 3, np.random.default_rng(1))
    dither = np.random.default_rng(1).uniform(-0.5, 0.5, 5000)
    assert set(np.round(got + dither, 9)) == set(range(8))


def test_the_long_run_variance_solves_the_riccati_equation():
    before = solve_discrete_are([[1.0]], [[1.0]], [[0.3]], [[2.0]])[0, 0]
    assert variance_after_reading(0.3, 2.0) == pytest.approx(before - 0.3)


@pytest.mark.parametrize("seed", range(12))
def test_no_split_of_the_budget_is_better(seed):
    rng = np.random.default_rng(seed)
    weights, change, span, sigma = rng.lognormal([[0], [0], [3], [-1]], 1.5, (4, 4))
    budget = int(rng.integers(4, 16))
    splits = np.array(list(product(range(1, 13), repeat=4)))

    def cost(bits):
        noise = sigma**2 + (span / (2.0**bits - 1)) ** 2 / 12
        return variance_after_reading(change**2, noise) @ weights

    bits = share_bits(weights, change, span, budget, sigma)
    assert bits.sum() == budget
    assert cost(bits) == pytest.approx(cost(splits[splits.sum(axis=1) == budget]).min())


def test_values_that_are_alike_get_the_same_bits_in_the_shape_given():
    np.testing.assert_array_equal(share_bits(np.ones((2, 3)), 1.0, 10.0, 24), np.full((2, 3), 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: share_bits([1, 1], 1, 1, 1), "2 or more"),
        (lambda: share_bits([1, 1], 1, 1, 49), "48 bits at most"),
        (lambda: share_bits([1, 1], [1, 1, 1], 1, 4), "change_std has the shape"),
        (lambda: share_bits([1, np.nan], 1, 1, 4), r"weights\[1\] is nan"),
        (lambda: quantise(1, 0, 2, 0, np.random.default_rng(0)), "from 1 to 24"),
        (lambda: quantise(1, 2, 2, 4, np.random.default_rng(0)), "high above low"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
