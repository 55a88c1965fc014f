import datetime
import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import motes
from motes.core.timeline import Timeline
from tests import oracles
from tests.models import Autoregression

VALUES = [0.5, None, -1.25, 2.0, None]
FLOATS = np.array(VALUES, float)
TEXT = ["0.5", ".", " -1.25", "2", "."]
DAYS = ["2020-02-27", "2020-02-28", "2020-03-02", "2020-03-03", "2020-03-10"]
DATED = pd.Series(FLOATS, pd.to_datetime(DAYS), name="y")
CSV = "day,y\n" + "".join(f"{day},{y}\n" for day, y in zip(DAYS[::-1], TEXT[::-1], strict=True))

FORMS = {
    "list": lambda: VALUES,
    "tuple": lambda: tuple(VALUES),
    "numpy": lambda: FLOATS,
    "jax": lambda: jax.numpy.asarray(FLOATS),
    "column": lambda: FLOATS[:, None],
    "masked": lambda: np.ma.masked_equal([0.5, -999, -1.25, 2, -999], -999),
    "masked infinity": lambda: np.ma.masked_invalid([0.5, np.inf, -1.25, 2, np.nan]),
    "masked entries": lambda: list(np.ma.masked_invalid(FLOATS)),
    "dates twice": lambda: DATED.reset_index().set_index("index", drop=False)[::-1],
    "pandas": lambda: pd.Series(VALUES),
    "nullable": lambda: pd.Series(VALUES, dtype="Float64"),
    "objects": lambda: [0.5, pd.NA, -1.25, 2, None],
    "polars": lambda: pl.Series(VALUES),
    "text": lambda: TEXT,
    "other marks": lambda: ["5e-1", "", "-1.25", "+2.", "N/A"],
    "pandas text": lambda: pd.Series(TEXT),
    "polars text": lambda: pl.Series(TEXT),
    "newest first": lambda: DATED[::-1],
    "periods": lambda: DATED.to_period("D")[::-1],
    "zoned": lambda: DATED.tz_localize("Europe/London")[::-1],
    "times": lambda: motes.Data(VALUES[::-1], times=[9, 7, 4, 2, 1]),
    "pandas file": lambda: pd.read_csv(io.StringIO(CSV)),
    "pandas text index": lambda: pd.read_csv(io.StringIO(CSV), index_col="day")["y"],
    "polars file": lambda: pl.read_csv(io.StringIO(CSV), try_parse_dates=True),
    "from_frame": lambda: motes.Data.from_frame(pl.read_csv(io.StringIO(CSV)), "y", time="day"),
}


def steps(data):
    timeline = Timeline(data)
    return jax.vmap(timeline.row)(np.arange(timeline.num_rows)).step


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_series_gives_the_same_result(form, key):
    exact = motes.log_likelihood(Autoregression(), FORMS[form](), motes.KalmanFilter())
    assert exact == pytest.approx(oracles.autoregression(FLOATS).llf)
    estimates = [
        motes.log_likelihood(Autoregression(), y, key=key) for y in (FORMS[form](), FLOATS)
    ]
    assert estimates[0] == estimates[1]


@given(order=st.permutations(range(6)))
def test_rows_are_put_in_time_order_together(order):
    times = np.array(order) ** 2
    data = motes.Data({"a": times * 10.0}, times, inputs=(times + 0.5, np.c_[times, -times]))
    expected = np.arange(6) ** 2
    np.testing.assert_array_equal(data.observations["a"], expected * 10)
    np.testing.assert_array_equal(data.inputs[0], expected + 0.5)
    np.testing.assert_array_equal(data.inputs[1][:, 1], -expected)


@pytest.mark.parametrize(
    ("options", "times", "gaps"),
    [
        ({}, [0, 1, 2], [1, 1, 1]),
        ({"start": 5}, [6, 7, 8], [1, 1, 1]),
        ({"times": [1, 3, 7]}, [1, 3, 7], [2, 2, 4]),
        ({"times": [1, 3, 7], "start": 0.5}, [1, 3, 7], [0.5, 2, 4]),
        (
            {"times": DAYS[:3], "start": datetime.date(2020, 2, 20)},
            [18319, 18320, 18323],
            [7, 1, 3],
        ),
        ({"times": 1.7e9 + np.array([0, 0.25, 1])}, [1.7e9] * 3, [0.25, 0.25, 0.75]),
        ({"times": [datetime.timedelta(n) for n in (1, 2, 4)]}, [1, 2, 4], [1, 1, 2]),
        ({"times": pd.to_timedelta([0, 6, 18], "h")}, [0, 0.25, 0.75], [0.25, 0.25, 0.5]),
    ],
)
def test_what_a_step_knows(options, times, gaps):
    step = steps(motes.Data([1.0, 2, 3], inputs=[7, 8, 9], **options))
    np.testing.assert_allclose([step.time, step.dt], [times, gaps], rtol=1e-6)
    assert (step.index.tolist(), step.inputs.tolist()) == ([0, 1, 2], [7, 8, 9])


@pytest.mark.parametrize("library", [pd, pl])
def test_from_frame_and_back(library):
    frame = library.DataFrame(
        {"t": [3, 1, 2], "y": [0.3, 0.1, 0.2], "u": [6, 4, 5], "v": [1, 0, 0]}
    )
    data = motes.Data.from_frame(frame, "y", inputs={"one": "u", "both": ["v", "u"]}, time="t")
    assert data.inputs["one"].tolist() == [4, 5, 6]
    assert data.inputs["both"].tolist() == [[0, 4], [0, 5], [1, 6]]
    result = motes.filter(Autoregression(), data, motes.KalmanFilter())
    table = result.to_frame()
    assert isinstance(table, library.DataFrame)
    assert list(table.index if library is pd else table["t"]) == [1, 2, 3]
    np.testing.assert_array_equal(table["mean"], result.mean)
    with pytest.raises(ValueError, match=r"no column 'z'.*\['t', 'y', 'u', 'v'\]"):
        motes.Data.from_frame(frame, "z")


@pytest.mark.slow
def test_results_keep_the_users_index(key):
    result = motes.filter(Autoregression(), DATED[::-1], key=key)
    assert result.to_frame().index.equals(DATED.index)
    assert "2020-03-10" in str(result)
    assert motes.simulate(Autoregression(), DATED, key=key).to_frame().index.equals(DATED.index)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: motes.Data(pd.Series(["1", "1,5"], name="y")),
            "column 'y', row 1.*'1,5'.*decimal",
        ),
        (lambda: motes.Data(pl.Series("cost", ["$3"])), r"column 'cost', row 0.*'\$3'.*no unit"),
        (lambda: motes.Data(["1_000"]), "'1_000' is not a number"),
        (lambda: motes.Data([[1, 2], [3, np.inf]]), "row 1.*infinite"),
        (lambda: motes.Data(["-inf"]), "row 0.*infinite"),
        (lambda: motes.Data([1e39]), "too large for float32"),
        (lambda: motes.Data([1, 2], inputs=[1, None]), "`inputs`, row 1.*missing.*Fill"),
        (lambda: motes.Data([1], times=["01/02/2020"]), "'01/02/2020' is not an ISO date"),
        (lambda: motes.Data(pd.Series([1], ["01/02/2020"])), "'01/02/2020' is not an ISO date"),
        (lambda: motes.Data([1], times=["2021-02-30"]), "not a day of the calendar"),
        (lambda: motes.Data([1, 2], times=[1, np.nan]), "row 1.*needs a time"),
        (lambda: motes.Data([1, 2, 3], times=[5, 1, 5]), "row 2.*repeats the time of row 0"),
        (lambda: motes.Data([1, 2], times=[1, 2], start=1.5), "`start`.*earlier"),
        (lambda: motes.Data([1], times=DAYS[:1], start=0), "both dates or both numbers"),
        (lambda: motes.Data([1, 2], inputs=[1]), "numbers of rows differ"),
        (lambda: motes.Data(DATED, inputs=DATED[::-1].fillna(0)), "different date indices"),
        (lambda: motes.Data(pd.Series([1, 2]), inputs=pd.Series([1, 2])[::-1]), "different orders"),
        (lambda: motes.Data(pd.Series([1, 2], ["2020Q2", "2020Q1"])), "'2020Q2' is not an ISO"),
        (lambda: motes.Data(pd.Series([1], ["Mar 2020"])), "'Mar 2020' is not an ISO"),
        (lambda: motes.Data([1, 2], times=[20200131, 20200201]), "a date or a number"),
        (lambda: motes.Data(DATED.tz_localize("Asia/Tokyo"), start=DAYS[0]), "time zone"),
        (lambda: motes.Data.from_frame(pd.DataFrame({"a": DAYS, "b": DAYS, "y": 1}), "y"), "time="),
        (lambda: motes.Data(iter([1.0])), "Pass a list"),
        (lambda: motes.Data([[1, 2], [3]]), "differ in length"),
        (lambda: motes.Data([]), "empty"),
        (lambda: motes.Data(np.zeros((0, 2))), "empty"),
        (lambda: motes.Data(3.0), "single value"),
        (lambda: motes.Data("flow.csv"), "parses no files"),
        (lambda: motes.Data.stack([[1.0], np.ones((2, 2))]), "only in length"),
    ],
)
def test_bad_data_is_refused_with_its_place(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_integers_stay_exact_and_the_users_arrays_untouched():
    counts = np.array([100_000_001, 3])
    assert motes.Data(counts, times=[2, 1]).observations.tolist() == [3, 100_000_001]
    assert motes.Data(["100000001"]).observations.tolist() == [100_000_001]
    assert counts.tolist() == [100_000_001, 3]


def test_traced_times_are_put_in_order_too():
    data = jax.jit(motes.Data)(np.array([30.0, 10, 20]), np.array([3.0, 1, 2]))
    assert data.observations.tolist() == [10, 20, 30]


def test_records_and_rows():
    data = motes.Data([{"a": 1}, None, {"a": 2, "b": 5}])
    np.testing.assert_array_equal(data.observations["b"], [np.nan, np.nan, 5])
    assert motes.Data(((1, 2), (3, 4), (5, 6))).observations.shape == (3, 2)
    nested = motes.Data(pl.Series([None, [1.0, 2.0]])).observations
    np.testing.assert_array_equal(nested, [[np.nan, np.nan], [1, 2]])
    frame = pd.DataFrame({("close", "a"): [1, 2], ("close", "b"): [3, 4]})
    assert motes.Data.from_frame(frame, ("close", "b")).observations.tolist() == [3, 4]


@pytest.mark.parametrize(
    "times", [DATED.index.to_series(), DATED.index.to_numpy(), DATED.index.date]
)
def test_polars_results_take_any_dates(times):
    result = motes.filter(
        Autoregression(), motes.Data(pl.Series(VALUES), times), motes.KalmanFilter()
    )
    assert result.to_frame()["time"].dt.day().to_list() == [27, 28, 2, 3, 10]
