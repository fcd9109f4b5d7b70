"""The checks stop a systematic mistake, and let every legitimate reading through unchanged."""

import numpy as np
import pandas as pd
import pytest

from dsse_lib.errors import InputError
from dsse_lib.network.loading import load_feeder
from dsse_lib.readings.checks import check_readings
from dsse_lib.readings.table import as_table

CIRCUIT = """
new circuit.street basekv=0.4 bus1=head mvasc3=50 mvasc1=50
new line.main bus1=head bus2=end length=0.1 units=km
new load.a bus1=end.1 phases=1 kv=0.23 kw=4 kvar=1
new load.b bus1=end.2 phases=1 kv=0.23 kw=4 kvar=1
new load.shop bus1=end phases=3 kv=0.4 kw=12 kvar=3
new generator.roof bus1=end.3 phases=1 kv=0.23 kw=3 pf=1
set voltagebases=[0.4]
calcvoltagebases
"""
USUAL = {
    ("load.a", "", "p_kw"): 2,
    ("load.a", "", "q_kvar"): 0.5,
    ("load.b", "", "p_kw"): 2,
    ("load.b", "", "q_kvar"): 0.5,
    ("load.shop", "", "p_kw"): 6,
    ("load.shop", "", "q_kvar"): 1.5,
    ("generator.roof", "", "p_kw"): 1,
    ("source", "", "p_kw"): 9,
    ("bus.end", "a", "vm_v"): 230,
    ("bus.end", "bc", "vm_v"): 398,
    ("bus.head", "b", "vm_pu"): 1,
    ("line.main", "", "closed"): 1,
}


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    path = tmp_path_factory.mktemp("checks") / "street.dss"
    path.write_text(CIRCUIT)
    return load_feeder(path)


def _readings(where="value != value", factor=1.0, hours=24):
    """Return hourly readings, with those that match a query multiplied."""
    times = pd.date_range("2024-05-16", periods=hours, freq="h")
    rows = [(time, *key, float(value)) for time in times for key, value in USUAL.items()]
    table = pd.DataFrame(rows, columns=["time", "element", "phase", "quantity", "value"])
    table.loc[table.query(where).index, "value"] *= factor
    return table


LOADS = "element.str.startswith('load')"


@pytest.mark.parametrize(
    ("where", "factor", "message"),
    [
        ("quantity == 'p_kw'", 1000, "thousand times too large.*p_w"),
        ("element == 'load.b' and quantity == 'p_kw'", 1000, "'load.b': p_kw is about 2000.*p_w"),
        ("quantity == 'q_kvar'", 1000, "thousand times too large.*q_var"),
        ("element == 'source'", 1000, "'source': .*thousand times"),
        (LOADS, -1, "sign looks reversed.*--flip-sign"),
        (f"{LOADS} and quantity == 'p_kw'", -1, "sign looks reversed"),
        ("element == 'generator.roof'", -1, "'generator.roof': the sign looks reversed"),
        ("element == 'source'", -1, "'source': the sign looks reversed"),
        ("phase == 'a'", 3**0.5, "'bus.end a': .*line-to-line volts given as line-to-ground.*ab"),
        ("phase == 'bc'", 3**-0.5, "line-to-ground volts given as line-to-line"),
        ("quantity == 'vm_v'", 1e-3, "kilovolts.*vm_kv"),
        ("quantity == 'vm_pu'", 100, "percent"),
        ("quantity == 'vm_pu'", 230, "volts given as per unit"),
        ("quantity == 'closed'", 2, "closed must be 0 or 1"),
    ],
)
@pytest.mark.parametrize("hours", [1, 24])
def test_a_systematic_mistake_is_named_with_its_remedy(feeder, where, factor, message, hours):
    readings = _readings(where, factor, hours)
    table, account = check_readings(feeder, readings, strict=False)
    pd.testing.assert_frame_equal(table, as_table(readings))
    assert pd.Series(account.cautions()).str.contains(message).any()
    could_be_the_sun = hours == 1 and message == "sign looks reversed"
    if not could_be_the_sun:
        with pytest.raises(InputError, match=f"{message}.*--no-checks"):
            check_readings(feeder, readings)


@pytest.mark.parametrize(
    ("where", "factor", "message"),
    [
        ("element == 'load.a'", -1, "'load.a': the sign looks reversed"),
        ("quantity == 'p_kw'", 1e-3, "give it as p_mw"),
    ],
)
def test_what_may_be_true_only_warns(feeder, where, factor, message):
    _, account = check_readings(feeder, _readings(where, factor))
    assert message in account.cautions()[0]


@pytest.mark.parametrize("seed", range(12))
def test_faults_and_sunshine_pass_unchanged(feeder, seed):
    rng = np.random.default_rng(seed)
    sunny = f"quantity == 'p_kw' and element != 'generator.roof' and time.dt.hour < {seed}"
    readings = _readings(sunny, -1, hours=int(rng.choice([1, 3, 12, 48])))
    faulty = (rng.random(len(readings)) < 0.05) & (readings["quantity"] != "closed")
    readings.loc[faulty, "value"] *= rng.choice([0, 10], faulty.sum())
    table, _ = check_readings(feeder, readings)
    pd.testing.assert_frame_equal(table, as_table(readings))


def test_right_readings_raise_no_caution(feeder):
    assert check_readings(feeder, _readings())[1].cautions() == []


def test_a_few_unknown_elements_are_skipped_counted_and_listed(feeder):
    table, account = check_readings(feeder, _readings().replace("load.shop", "load.shopp"))
    assert len(table) == 24 * (len(USUAL) - 2)
    (line,) = account.cautions()
    assert "skipped (48): unknown elements: 'load.shopp' (48). Did you mean 'load.shop'" in line


def test_no_known_element_stops(feeder, read):
    table, account = read("time,element,kW\n2024-05-16,shop,1\n")
    with pytest.raises(InputError, match=r"export.csv: no reading matches.*mean 'load.shop'"):
        check_readings(feeder, table, account)


def test_a_phase_that_the_element_lacks(feeder, read):
    table, account = read("time,element,phase,kW\n2024-05-16,load.a,c,1\n")
    with pytest.raises(InputError, match=r"export.csv: load.a has no phase 'c'. Use 'a'"):
        check_readings(feeder, table, account, strict=False)


def test_a_negative_sigma(feeder):
    with pytest.raises(InputError, match="negative sigma; give a standard deviation"):
        check_readings(feeder, _readings().assign(sigma=-1))


@pytest.mark.parametrize("element", ["generator.roof", "source"])
def test_calibration_is_only_warned_of_a_sign_that_it_can_correct(feeder, element):
    _, account = check_readings(feeder, _readings(f"element == '{element}'", -1), signs=False)
    assert f"'{element}': the sign looks reversed" in account.cautions()[0]
    with pytest.raises(InputError, match="--flip-sign"):
        check_readings(feeder, _readings(LOADS, -1), signs=False)
