"""Times that are far from zero, against arithmetic in float64 or in whole numbers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import motes
from motes import distributions as dist
from motes.core.exact_time import with_exact_time
from motes.core.timeline import Timeline
from motes.dynamics import Covariates, SubSteps

MINUTES = pd.date_range("2024-03-01 09:00", periods=13, freq="min")


class Pulses(motes.Model):
    day: jax.Array

    def initial(self, step):
        return dist.Dirac(0)

    def transition(self, x, step):
        def daily(x, step):
            return dist.Dirac(x + (jnp.abs(step.time % 1 - self.day / 365) < step.dt / 2))

        return SubSteps(daily, x, step, step_size=1 / 365)

    def observation(self, x, step):
        return dist.Dirac(x)


@pytest.mark.parametrize("days_a_row", [7, 73])
def test_a_pulse_comes_once_a_year(days_a_row, key):
    times = 1950 + np.arange(1, 14 * 365 // days_a_row + 1) * days_a_row / 365
    data = motes.Data(np.zeros(len(times)), times, start=1950.0)
    days = jnp.asarray(
        np.concatenate([251 + np.array([0, 0.3, 0.49, 0.51]), 40.485 + np.arange(9)])
    )
    counts = jax.vmap(lambda day: motes.simulate(Pulses(day), data, key=key).states[-1])(days)
    assert counts.tolist() == [14] * len(days)


ARITHMETIC = {
    "remainder": lambda t, dt, np: t % 1,
    "floor": lambda t, dt, np: t - np.floor(t),
    "days": lambda t, dt, np: (365.25 * (t + dt / 2)) % 7,
    "quotient": lambda t, dt, np: (t / 3) % 1,
    "negative": lambda t, dt, np: np.mod(1000 - t, 0.5),
    "sine": lambda t, dt, np: np.sin(6.25 * t),
    "origin": lambda t, dt, np: t - np.asarray([1960.0])[0],
    "comparison": lambda t, dt, np: 1.0 * (t > 1960.0),
}


@pytest.mark.parametrize("name", ARITHMETIC)
def test_arithmetic_on_a_time_keeps_its_error(name):
    exact = 1960 + np.random.default_rng(0).uniform(-1, 1, 200) * np.geomspace(1e-6, 9, 200)
    high = exact.astype(np.float32)

    def found(time, error):
        fn = ARITHMETIC[name]
        return with_exact_time(lambda t, dt: fn(t, dt, jnp), time, error, jnp.float32(2**-8))

    values = jax.jit(jax.vmap(found))(high, (exact - high).astype(np.float32))
    # float32 alone is wrong by 6e-5 or more in each of these.
    np.testing.assert_allclose(values, ARITHMETIC[name](exact, 2**-8, np), atol=2e-6)


class Reads(motes.Model):
    ramp: Covariates
    place: str

    def initial(self, step):
        return dist.Dirac(self.ramp(step.time))

    def transition(self, x, step):
        if self.place == "row":
            return dist.Simulator(lambda key: self.ramp(step.time))
        # The last of two sub-steps starts half a minute before the row.
        late = lambda x, step: dist.Dirac(self.ramp(step.time + step.dt))  # noqa: E731
        early = lambda x, step: dist.Dirac(self.ramp(step.time) + 0.5)  # noqa: E731
        return SubSteps(late if self.place == "end" else early, x, step, num_steps=2)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.mark.parametrize("place", ["row", "start", "end"])
def test_covariates_by_the_minute(place, key):
    ramp = pd.Series(np.arange(13.0), MINUTES)
    found = motes.simulate(Reads(Covariates(ramp), place), ramp[1:], key=key).states
    np.testing.assert_allclose(found, np.arange(1, 13), atol=1e-4)


def test_covariates_need_no_warning_and_take_a_plain_number(key):
    ramp = pd.Series(np.arange(13.0), MINUTES)
    with warnings.catch_warnings(action="error"):
        motes.filter(Reads(Covariates(ramp), "start"), ramp, motes.ParticleFilter(4), key=key)
    seconds = Covariates([0.0, 10.0], 1.7e9 + np.array([0, 10]))
    assert seconds(1.7e9 + 3) == pytest.approx(3)
    assert np.isnan(seconds(1.7e9 + 30))


def test_covariates_too_fine_for_their_size_are_refused_and_the_remedy_works():
    times = pd.date_range("2024-03-01 09:01", periods=5, freq="us")
    with pytest.raises(ValueError, match="Subtract one starting time"):
        Covariates(np.arange(5.0), times)
    assert Covariates(np.arange(5.0), times - times[0])(2.5 / 864e8) == pytest.approx(2.5)


CLOSE = {
    "dates": (pd.date_range("2024-03-01 09:01", periods=40, freq="us"), 1 / 864e8),
    "nanoseconds": (pd.date_range("2024-03-01 09:01", periods=40, freq="100ns"), 1 / 864e9),
    "objects": (list(pd.date_range("2024-03-01 09:01", periods=40, freq="us")), 1 / 864e8),
    "integers": (1_700_000_000_123_456_789 + 1000 * np.arange(40), 1000),
}


@pytest.mark.parametrize("name", CLOSE)
def test_times_that_are_very_close(name, precision):
    times, gap = CLOSE[name]
    whole = Timeline(motes.Data(np.zeros(39), times[1:], start=times[0]))
    first = Timeline(motes.Data(np.zeros(20), times[:20]))
    later = Timeline(motes.Data(np.zeros(20), times[20:]), first.end())
    for timeline in (whole, later):
        found = jax.vmap(timeline.row)(np.arange(timeline.num_rows)).step.dt
        np.testing.assert_allclose(found, gap, rtol=1e-3)
