"""Probabilities of passing a limit, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats
from tracker_cases import from_text

from dsse_lib import Estimate, InputError, load_feeder
from dsse_lib.estimators.violations import chances_beyond


def nominal(feeder, **fields):
    return Estimate(feeder, "2025-01-06", demand_kva=feeder.nominal_kva, **fields)


def test_an_estimate_gives_gaussian_tails_in_the_rows_of_its_voltages():
    estimate = nominal(load_feeder("ieee13"), vm_std_pu=0.02)
    table, voltages = estimate.violations(0.97, 1.03), estimate.voltages
    assert list(table) == ["time", "bus", "phase", "p_low", "p_high"]
    assert table.iloc[:, :3].equals(voltages.iloc[:, :3])
    assert np.allclose(table["p_low"], stats.norm.cdf(0.97, voltages["vm_pu"], 0.02))
    assert np.allclose(table["p_high"], stats.norm.sf(1.03, voltages["vm_pu"], 0.02))


def test_without_deviations_a_voltage_is_in_or_out_and_one_on_the_limit_is_in():
    feeder = from_text()
    vm_pu = np.resize([0.94, 0.95, 1.05, 1.06], len(feeder.nodes))
    table = Estimate(feeder, "2025-01-06", vm_pu).violations()
    assert table["p_low"].tolist() == (vm_pu < 0.95).tolist()
    assert table["p_high"].tolist() == (vm_pu > 1.05).tolist()


@pytest.mark.parametrize("skewness", [-2.0, -0.7, -0.05, 0.0, 0.4])
def test_a_skewed_voltage_has_the_mean_deviation_and_skewness_that_it_was_given(skewness):
    edges = np.linspace(0.5, 1.5, 200_001)
    p_low, p_high = chances_beyond(np.ones(1), np.full(1, 0.01), edges, edges, np.full(1, skewness))
    assert np.allclose(p_low + p_high, 1)
    z, mass = ((edges[1:] + edges[:-1]) / 2 - 1) / 0.01, np.diff(p_low)
    assert mass.min() >= 0
    assert [mass @ z**power for power in (1, 2, 3)] == pytest.approx([0, 1, skewness], abs=0.01)


@pytest.mark.parametrize("limits", [(1.05, 0.95), (216, 253), (0.95, np.nan), ("0.9", "1.1")])
def test_limits_that_make_no_sense_are_refused(limits):
    with pytest.raises(InputError, match="lower and then the upper limit"):
        nominal(from_text()).violations(*limits)
