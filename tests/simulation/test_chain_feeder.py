"""The hand-sized feeder against Ohm's law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dsse_lib.errors import InputError
from dsse_lib.network.power_flow import power_flow
from dsse_lib.simulation.chain import chain_feeder


def test_each_line_drops_its_impedance_times_the_current_of_the_loads_beyond():
    impedances_pu, loads_mva = np.array([0.01 + 0.02j, 0.03, 0.01j]), np.array([1, 0.5j, -0.2])
    voltage_pu = power_flow(chain_feeder(impedances_pu, 1000 * loads_mva)).voltage_pu
    current_pu = np.cumsum(np.conj(loads_mva / voltage_pu[1:])[::-1])[::-1]
    assert voltage_pu[0] == 1
    assert_allclose(-np.diff(voltage_pu), impedances_pu * current_pu, atol=1e-9)


@pytest.mark.parametrize(("impedances_pu", "loads_kva"), [([], []), ([0], [1]), ([1, 1], [1])])
def test_bad_input_is_explained(impedances_pu, loads_kva):
    with pytest.raises(InputError, match="one impedance, not zero, for each load"):
        chain_feeder(impedances_pu, loads_kva)
