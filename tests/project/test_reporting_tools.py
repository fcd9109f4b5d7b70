"""The tools that every notebook uses: metrics, saved tables, colours, maps and sliders."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dsse_lib import InputError, load_feeder
from dsse_lib.metrics import coverage, mae, over_seeds, rmse
from dsse_lib.reporting import sliders
from dsse_lib.reporting.feeder_map import draw_feeder
from dsse_lib.reporting.results import Results
from dsse_lib.reporting.style import color, plain


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_errors_of_real_and_complex_values():
    assert rmse([[3, 4], [0, 0]], axis=1) == pytest.approx([12.5**0.5, 0])
    assert mae([4 + 4j, 1], [1, 2]) == pytest.approx(3)
    assert rmse([3 + 4j]) == pytest.approx(5)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_coverage_of_a_gaussian_is_its_level(level):
    errors = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, scale=3)
    assert coverage(errors, 0, 3, level) == pytest.approx(level)


def test_a_failed_run_is_never_averaged_away():
    assert np.isnan([rmse([1, np.nan]), mae([1, np.nan]), coverage([0, 0], 0, [1, np.nan])]).all()
    runs = pd.DataFrame({"method": list("zzaaa"), "seed": range(5), "e": [1, 3, 1, 2, np.nan]})
    expected = {"e": [2, np.nan], "e_std": [2**0.5, np.nan]}
    expected = pd.DataFrame(expected, pd.Index(["z", "a"], name="method"))
    pd.testing.assert_frame_equal(over_seeds(runs, "method"), expected)


def test_a_table_is_saved_with_more_digits_than_it_shows(tmp_path):
    table = pd.DataFrame({"x": [1.23456789, -0.0, np.nan]}, pd.Index([5, 6, 7], name="meters"))
    shown = Results(tmp_path, "n").table("t", table)
    assert (tmp_path / "n/t.csv").read_text().split()[:2] == ["meters,x", "5,1.23457"]
    assert repr(shown).split() == ["x", "meters", "5", "1.23", "6", "0", "7"]


def test_claims_add_up_and_a_cell_run_twice_replaces_its_own(tmp_path):
    results = Results(tmp_path, "n")
    results.claims([("A", "Fig. 1", "1", 2.0, False, "stand-in loads")])
    results.claims([("A", "Fig. 2", "1", 1.23456, "met", "")])
    results.claims([("A", "Fig. 1", "1", 1.0, np.True_, "")])
    rows = (tmp_path / "n/claims.csv").read_text().splitlines()[1:]
    assert rows == ["A,Fig. 1,1,1,reproduced,", "A,Fig. 2,1,1.23,met,"]
    with pytest.raises(ValueError, match="'fine' is not one of"):
        results.claims([("A", "Fig. 3", "1", 1, "fine", "")])


def test_the_methods_that_share_a_figure_have_colours_of_their_own():
    methods = "tracker forecast-aided bayesian asynchronous windowed-wls allocation hold truth"
    assert len(set(map(color, methods.split()))) == 8
    assert color("Windowed WLS") == color("windowed-wls")
    with pytest.raises(InputError, match="Did you mean 'tracker'"):
        color("trackr")


def test_a_name_with_dollars_is_not_read_as_mathematics():
    figure = plt.figure()
    text = figure.text(0, 0, plain(r"bus $\no$"))
    assert text.get_window_extent().width > 0


def test_a_map_puts_the_worst_phase_of_each_bus_on_its_coordinates():
    feeder = load_feeder("ieee13")
    values = np.random.default_rng(0).random(len(feeder.nodes))
    ax = draw_feeder(feeder, values, marks={"meter": ["Load.671"]})
    (dots,) = [c for c in ax.collections if c.get_array() is not None]
    by_bus = feeder.nodes.assign(value=values).groupby("bus")[["x", "y", "value"]].max()
    drawn = np.column_stack([dots.get_offsets(), dots.get_array()])
    np.testing.assert_allclose(drawn, by_bus.sort_values("value"))
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), by_bus.loc[["671"], ["x", "y"]])
    with pytest.raises(InputError, match="Did you mean '671'"):
        draw_feeder(feeder, names=["6711"])
    with pytest.raises(InputError, match=f"each of its {len(values)} nodes"):
        draw_feeder(feeder, values[1:])


def test_a_feeder_without_coordinates_is_drawn_as_a_tree():
    feeder = load_feeder("ieee13")
    feeder = replace(feeder, nodes=feeder.nodes.assign(x=np.nan, y=np.nan))
    ax = draw_feeder(feeder, np.ones(len(feeder.nodes)))
    (dots,) = [c for c in ax.collections if c.get_array() is not None]
    assert len(np.unique(dots.get_offsets(), axis=0)) == feeder.nodes["bus"].nunique()
    assert {abs(ends[1, 0] - ends[0, 0]) for ends in ax.collections[0].get_segments()} == {1}


def test_without_a_person_a_slider_leaves_one_picture_and_its_errors_fail_the_cell(monkeypatch):
    shown, drawn = [], []
    monkeypatch.setattr(sliders, "display", lambda bundle, raw: shown.append(bundle))

    def draw(share, noise=0.3):
        drawn.append((share, noise))
        plt.plot([0, 1 / share])

    sliders.explore(draw, share=(0.1, 0.3, 0.1), noise=[0.1, 1.0])
    assert drawn == [(0.2, 0.3)]
    assert [bundle.keys() for bundle in shown] == [{"image/png", "text/plain"}]
    assert plt.get_fignums() == []
    with pytest.raises(ZeroDivisionError):
        sliders.explore(draw, share=[0])
