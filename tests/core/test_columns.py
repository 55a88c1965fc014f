"""Names of columns, spellings of dates, and the tables of other libraries."""

import datetime
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import motes
from motes import distributions as dist
from tests import oracles
from tests.core.test_data import DATED, FLOATS, steps
from tests.models import Autoregression, Twice, twice_series

KALMAN = motes.KalmanFilter()
SALES = pd.DataFrame({"y": [21.0, 26, 23, 30], "temp": [20.0, 22, 24, 25], "holiday": [0, 1, 0, 1]})
USUAL, SWAPPED = ["temp", "holiday"], ["holiday", "temp"]


class Sales(Autoregression):
    def observation(self, x, step):
        return dist.Normal(x + step.inputs @ jnp.array([1.0, 5.0]), self.sigma)


def rows(part, inputs):
    return motes.Data.from_frame(SALES[part], "y", inputs=inputs)


def exact_sales(part=slice(None)):
    return oracles.autoregression((SALES["y"] - SALES["temp"] - 5 * SALES["holiday"])[part])


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["bare", "jit"])
@pytest.mark.slow_but("bare")
def test_covariates_are_matched_by_name_in_later_rows(wrap, key):
    first = wrap(lambda data: motes.filter(Sales(), data, KALMAN))(rows(slice(2), USUAL))
    later = rows(slice(2, None), SWAPPED)
    resumed = wrap(lambda data, state: motes.filter(Sales(), data, KALMAN, state=state))
    assert resumed(later, first.state).log_likelihood == pytest.approx(exact_sales().llf)
    ahead = wrap(lambda data, state: motes.forecast(Sales(), state, data, key=key))
    expected = 0.8 ** np.array([1, 2]) * exact_sales(slice(2)).filtered_state[0, -1] + [24, 30]
    oracles.assert_mean(ahead(later, first.state).observations, expected, error_below=0.06)


def test_names_outlast_a_file_and_an_array_and_other_names_are_refused(tmp_path, key):
    motes.save(tmp_path / "state", motes.filter(Sales(), rows(slice(2), USUAL), KALMAN).state)
    plain = motes.Data(SALES["y"][2:], inputs=SALES[USUAL][2:].to_numpy())
    state = motes.filter(Sales(), plain, KALMAN, state=motes.load(tmp_path / "state")).state
    other = motes.Data(SALES["y"][2:], inputs=SALES[USUAL][2:].rename(columns={"temp": "rain"}))
    with pytest.raises(ValueError, match=r"\['rain', 'holiday'\].*\['temp', 'holiday'\].*rename"):
        motes.forecast(Sales(), state, other, key=key)


@pytest.mark.slow
def test_covariates_are_matched_in_a_panel_a_posterior_and_an_online_fit(key):
    first, later = rows(slice(2), USUAL), rows(slice(2, None), SWAPPED)
    panel = motes.Panel([first, later])
    exact = exact_sales(slice(2)).llf + exact_sales(slice(2, None)).llf
    assert motes.log_likelihood(Sales(), panel, KALMAN) == pytest.approx(exact)
    method = motes.estimators.OnlineEM()
    state = motes.fit(Sales(), first, KALMAN, method=method).state
    resumed = motes.fit(Sales(), later, KALMAN, method=method, state=state)
    assert resumed.log_likelihood == pytest.approx(exact_sales().llf)
    prior, method = {"tau": dist.LogNormal(-0.5, 0.1)}, motes.samplers.LiuWest()
    found = motes.posterior(Sales(), prior, first, key=key, method=method)
    for ahead in (found.forecast, found.predictive):
        np.testing.assert_allclose(ahead(later, key=key).observations.mean(0), [24, 30], atol=0.4)


def test_observations_are_matched_by_name_unless_all_their_names_are_new():
    frame = pd.DataFrame(twice_series(), columns=["a", "b"])
    state = motes.filter(Twice(), frame[:4], KALMAN).state
    for later in (frame[["b", "a"]], frame.set_axis(["c", "d"], axis=1)):
        found = motes.filter(Twice(), later[4:], KALMAN, state=state).log_likelihood
        assert found == pytest.approx(oracles.twice(twice_series()).llf)
    stack = motes.Data.stack([frame, frame[["b", "a"]]])
    np.testing.assert_array_equal(*stack.observations)
    with pytest.raises(ValueError, match=r"`inputs\[0\]` has the columns \['holiday'\]"):
        motes.Panel(
            [motes.Data(SALES.y, inputs=tuple(SALES[n] for n in x)) for x in (USUAL, SWAPPED)]
        )


@pytest.mark.parametrize(
    ("times", "spelling", "gaps"),
    [
        ([202311, 202312, 202401], "YYYYMM", [30, 31]),
        ([202312, 202401], "YYYYMM", [31]),
        ([2023.11, 2023.12, 2024.01], "YYYYMM.*with a point", [30, 31]),
        ([202351, 202352, 202401], "YYYYWW", [7, 7]),
        ([2023364, 2023365, 2024001], "YYYYDDD", [1, 1]),
        ([20240130.0, 20240131.0, 20240201.0], "YYYYMMDD", [1, 1]),
        ([2024010522, 2024010523, 2024010600], "YYYYMMDDHH", [1 / 24] * 2),
        ([202401052358, 202401052359, 202401060000], "YYYYMMDDHHMM", [1 / 1440] * 2),
    ],
)
def test_packed_dates_warn_and_the_remedy_reads_them(times, spelling, gaps):
    with pytest.warns(RuntimeWarning, match=rf"spelt {spelling}\b") as caught:
        motes.Data(np.zeros(len(times)), times)
    code = str(caught[0].message).partition("Convert them with ")[2].partition("; or")[0]
    dates = eval(code, {"pandas": pd, "column": pd.Series(times)})
    np.testing.assert_allclose(
        steps(motes.Data(np.zeros(len(times)), dates)).dt[1:], gaps, rtol=1e-6
    )


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1990, 2020),
        1990 + np.arange(30) / 4,
        1990 + np.arange(30) / 12,
        np.arange(19_000, 19_400),
        np.arange(19_001, 19_400, 10),
        np.arange(190_001, 190_200),
        1_700_000_000 + np.arange(100),
    ],
)
def test_plain_numbers_do_not_warn(times):
    with warnings.catch_warnings(action="error"):
        motes.Data(np.zeros(len(times)), times)


@pytest.mark.parametrize(
    "dates",
    [
        [20240107, 20240106, 20240105, 20231230],
        ["07JAN2024", "06JAN2024", "05JAN2024", "30DEC2023"],
        ["Sun, 7 Jan 2024", "Sat, 6 Jan 2024", "Fri, 5 Jan 2024", "Sat, 30 Dec 2023"],
        [45298, 45297, 45296, 45293],
    ],
)
@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_that_is_newest_first_says_so(dates, library):
    frame = library.DataFrame({"when": dates, "y": [4.0, 3, 2, 1]})
    with pytest.warns(RuntimeWarning, match="Column 'when'.*not in rising order") as caught:
        motes.Data.from_frame(frame, "y")
    assert len(caught) == 1
    with pytest.warns(RuntimeWarning, match="The index"):
        motes.Data(pd.Series([4.0, 3, 2, 1], dates))
    with warnings.catch_warnings(action="error"):
        motes.Data.from_frame(frame[::-1], "y")


LATEST_FIRST = DATED[::-1].rename_axis("time")
TABLES = {
    "xarray": lambda: LATEST_FIRST.to_xarray(),
    "dataset": lambda: LATEST_FIRST.to_frame().to_xarray(),
    "time last": lambda: LATEST_FIRST.to_xarray().expand_dims("station"),
    "time beside": lambda: xr.DataArray(FLOATS[::-1], {"day": ("row", LATEST_FIRST.index)}, "row"),
    "arrow": lambda: pa.table({"day": LATEST_FIRST.index, "y": FLOATS[::-1]}),
    "arrow columns": lambda: motes.Data.from_frame(TABLES["arrow"](), ["y"], time="day"),
    "collect": lambda: LATEST_FIRST.to_frame("collect"),
}


@pytest.mark.parametrize("name", TABLES)
def test_other_tables_read_as_from_pandas(name):
    found, expected = motes.core.data.as_data(TABLES[name]()), motes.Data(DATED)
    np.testing.assert_array_equal(found.observations.ravel(), expected.observations)
    np.testing.assert_array_equal(found.times, expected.times)


@pytest.mark.parametrize(
    "make", [list, np.array, pd.Series, pl.Series, lambda x: np.array(x, "timedelta64[h]")]
)
def test_a_covariate_of_durations_is_in_days(make):
    inputs = make([datetime.timedelta(days=1), datetime.timedelta(hours=6)])
    assert motes.Data([0.0, 0.0], inputs=inputs).inputs.tolist() == [1, 0.25]


def test_several_counts_at_one_time_are_pivoted_as_the_message_shows():
    frame = pd.DataFrame({"time": [1, 1, 2], "kind": ["a", "b", "a"], "count": [3, 4, 5]})
    with pytest.raises(ValueError, match="pivot") as refusal:
        motes.Data.from_frame(frame, "count", time="time")
    wide = eval(str(refusal.value).partition("as in ")[2].partition(", and")[0], {"frame": frame})
    np.testing.assert_array_equal(motes.Data(wide, wide.index).observations, [[3, 4], [5, np.nan]])


def test_a_name_that_a_result_uses_is_kept_or_refused():
    data = motes.Data.from_frame(pl.DataFrame({"mean": [1, 2], "y": [0.1, 0.2]}), "y", time="mean")
    table = motes.filter(Autoregression(), data, KALMAN).to_frame()
    assert table["mean_label"].to_list() == [1, 2]

    class Drawn(motes.mcmc.results.Draws):
        samples, _headline, _is_batched = {"draw": np.zeros((2, 5))}, None, lambda self: False

    with pytest.raises(ValueError, match=r"'draw'.*`\.samples`"):
        Drawn().to_arviz()
