"""The effects against the AC power flow, and the likelihood and its search against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dsse_lib.calibration.archive import archive_of
from dsse_lib.calibration.choices import choices_of
from dsse_lib.calibration.corrections import Corrected
from dsse_lib.calibration.likelihood import Scales, Weighed, learn
from dsse_lib.calibration.model import Model
from dsse_lib.calibration.moves import best_moves
from dsse_lib.calibration.numbers import Numbers
from dsse_lib.network.rephasing import services_of
from tests.calibration.estate import estate, world

STEPS = np.arange(24)


@pytest.fixture(scope="module")
def archive():
    readings = world(steps=24).readings
    flows = readings.query("element == 'source'").assign(element="line.s2")
    return archive_of(estate(), pd.concat([readings, flows]), None)


def residual(archive, values, others=()):
    return Model(archive, Corrected(estate(), values), [], others).solve(STEPS).residual


def test_each_number_has_the_effect_that_the_power_flow_shows(archive):
    numbers, model = Numbers(archive), Model(archive, Corrected(estate(), {}), [])
    solved = model.solve(STEPS)
    assert {own[0].kind for own in numbers.subjects} == {"impedance", "tap", "gain"}
    is_voltage, nudges = model.sensors.is_voltage[model.rows], 1e-4 * np.eye(len(numbers.subjects))
    for own, nudge, effect in zip(numbers.subjects, nudges, numbers.effects(model), strict=True):
        exact = (solved.residual - residual(archive, numbers.values(nudge))) / 1e-4
        error = effect(solved, None) - exact
        assert np.linalg.norm(error[:, is_voltage]) <= 0.03 * np.linalg.norm(exact[:, is_voltage])
        # The losses in a line are of the second order, and so is what the mean state misses.
        assert np.linalg.norm(error) <= 0.15 * np.linalg.norm(exact) or own[0].kind == "tap"


def test_each_option_has_the_effect_that_the_power_flow_shows(archive):
    choices = choices_of(archive, services_of(estate()))
    others = [key for choice in choices for key in choice.other_sensors]
    model = Model(archive, Corrected(estate(), {}), [], others)
    solved = model.solve(STEPS)
    certain = Weighed(model, solved, Scales(1e-9, 1e9, np.diag(0 * model.supply_std)))
    assert {choice.kind for choice in choices} == {"phase", "closed", "sign", "channel_phase"}
    for choice in choices:
        exact = solved.residual - residual(archive, choice.options[1])
        effect = choice.effect(model, 0, 1)(solved, certain)
        if choice.kind == "sign":  # the reading turns round, and the residual with it
            exact = np.where(exact != 0, 2 * solved.residual - exact, 0)
        assert np.linalg.norm(effect - exact) < 0.06 * np.linalg.norm(exact), choice.options[1]


def test_the_likelihood_is_students_t_and_a_miss_is_a_regression_on_the_others():
    archive = archive_of(estate(), world(steps=24, share=0.5).readings, None)
    model = Model(archive, Corrected(estate(), {}), [])
    solved, jacobian = model.solve(STEPS), model.by_unknown[model.rows]

    def by_scipy(scales):
        total, misses = 0.0, []
        for r, is_read in zip(solved.residual, solved.is_read, strict=True):
            std = np.sqrt(np.where(is_read, *(model.powers.variances * scales.powers)[::-1]))
            root = np.hstack(
                [jacobian[:, : len(std)] * std, jacobian[:, len(std) :] @ scales.mixing]
            )
            own = np.flatnonzero(~np.isnan(r))
            shape = (root @ root.T + np.diag(model.noise_variances * scales.noise))[
                np.ix_(own, own)
            ]
            total += stats.multivariate_t(shape=1e6 * shape, df=8).logpdf(1e3 * r[own])
            misses.append(r[own[0]] - shape[0, 1:] @ np.linalg.solve(shape[1:, 1:], r[own[1:]]))
        return total, misses

    first, learned = (learn(model, STEPS, Scales(), rounds) for rounds in (1, 8))
    (before, _), (after, misses) = by_scipy(first), by_scipy(learned)
    weighed = Weighed(model, solved, learned)
    gain = weighed.log_likelihood - Weighed(model, solved, first).log_likelihood
    assert gain == pytest.approx(after - before) and gain > 0
    assert [row[~np.isnan(row)][0] for row in weighed.misses] == pytest.approx(misses)


@pytest.mark.parametrize("seed", range(5))
def test_moves_that_hide_each_other_are_found_as_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(50, 8))
    effects[:, 2] = -effects[:, 0] + 0.4 * effects[:, 2]  # either alone makes the fit worse
    curvature, owners = effects.T @ effects, np.arange(8) // 2
    slope = curvature @ np.isin(range(8), [0, 2, 7]) + rng.normal(0, 0.3, 8)
    allowed = (
        x for x in map(np.array, product([0, 1], repeat=8)) if np.bincount(owners, x).max() < 2
    )
    best = max(allowed, key=lambda x: slope @ x - x @ curvature @ x / 2)
    assert (slope - curvature.diagonal() / 2)[[0, 2]].max() < 0
    assert (
        best_moves(slope, curvature, owners, owners < 0).tolist() == np.flatnonzero(best).tolist()
    )
