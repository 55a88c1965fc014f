"""Sub-steps and stochastic differential equations, against a Kalman filter in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import motes
from motes import distributions as dist
from motes.dynamics import Covariates, EulerMaruyama, SubSteps
from tests.dynamics.tools import assert_within_error, draws, gap

TIMES = np.array([0.5, 1.5, 2.0, 4.0, 5.0])
Y = np.array([1.9, -0.8, np.nan, 1.2, -1.5])


class Reverting(motes.Model):
    pull: jax.Array = motes.param(motes.Positive())
    scale: jax.Array = motes.param(motes.Positive())
    step_size: float = 0.25

    def initial(self, step):
        return dist.Normal(1.0, 1.0)

    def transition(self, x, step):
        drift, diffusion = (lambda x, _: -self.pull * x), (lambda x, _: self.scale)
        return EulerMaruyama(drift, diffusion, x, step, step_size=self.step_size)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def kalman(pull, scale, step_size=None):
    """The log-likelihood of the process itself, or of its Euler scheme."""
    mean, variance, total = 1.0, 1.0, 0.0
    for dt, y in zip(np.diff(TIMES, prepend=0), Y, strict=True):
        slope, added = np.exp(-pull * dt), scale**2 * -np.expm1(-2 * pull * dt) / (2 * pull)
        if step_size:
            each, count = 1 - pull * step_size, round(dt / step_size)
            slope, added = (
                each**count,
                scale**2 * step_size * np.sum(each ** (2 * np.arange(count))),
            )
        mean, variance = slope * mean, slope**2 * variance + added
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (y - mean), gain
    return total


def over_keys(fn, count):
    return jax.jit(jax.vmap(fn))(jax.random.split(jax.random.key(0), count))


def test_a_reverting_process_converges_to_kalman_at_first_order():
    data, pf = motes.Data(Y, TIMES, start=0), motes.ParticleFilter(20_000)
    keys, sizes, errors = jax.random.split(jax.random.key(0), 32), [1 / 2, 1 / 4, 1 / 8], []
    run = jax.jit(jax.vmap(lambda m, key: motes.log_likelihood(m, data, pf, key=key), (None, 0)))
    for size in sizes:
        values = run(Reverting(0.7, 1.0, size), keys)
        assert_within_error(values, kalman(0.7, 1.0, size), most=0.003)
        errors.append(abs(values.mean() - kalman(0.7, 1.0)))
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_pathwise_gradient_is_kalmans_across_long_and_short_gaps():
    # The longest gap has 128 sub-steps, more than the backward pass holds at once.
    data, pf, size = motes.Data(Y, TIMES, start=0), motes.ParticleFilter(1000), 1 / 64
    model = Reverting(0.7, 1.2, size)
    score = over_keys(lambda key: jax.grad(motes.log_likelihood)(model, data, pf, key=key), 48)
    for found, (a, b) in ((score.pull, (1e-5, 0)), (score.scale, (0, 1e-5))):
        exact = (kalman(0.7 + a, 1.2 + b, size) - kalman(0.7 - a, 1.2 - b, size)) / 2e-5
        assert_within_error(found, exact, most=0.02)


@pytest.mark.slow
def test_the_gradients_memory_does_not_grow_with_the_sub_steps(key):
    def bytes_for(count):
        def end(pull):
            def law(key):
                fields = (lambda x, _: -pull * x), (lambda x, _: jnp.cos(x))
                return EulerMaruyama(*fields, 1.0, gap(1.0), num_steps=count).sample(key)

            return jax.vmap(law)(jax.random.split(key, 1000)).sum()

        return jax.jit(jax.grad(end)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(100_000) == bytes_for(100) < 1e6


@pytest.mark.slow
def test_shared_brownian_motions_give_the_covariance_of_their_matrix():
    slope, mixing = np.array([[-1.0, 0.5], [0.0, -0.5]]), np.array([[1, 0, 0.5], [-1, 0.7, 0]])
    fields = (lambda x, _: slope @ x), (lambda x, _: mixing)
    law = EulerMaruyama(*fields, jnp.zeros(2), gap(12.0), step_size=0.02, num_noises=3)
    exact = linalg.solve_discrete_lyapunov(np.eye(2) + 0.02 * slope, 0.02 * mixing @ mixing.T)
    np.testing.assert_allclose(np.cov(draws(law, 40_000).T), exact, atol=0.04)


class Tally(NamedTuple):
    steps: jax.Array
    area: jax.Array


class Ticking(motes.Model):
    """It counts its sub-steps, and integrates a covariate over them."""

    step_size: float
    covariates: Covariates | None = None

    def initial(self, step):
        return dist.Dirac(Tally(7, 7))

    def transition(self, x, step):
        def tick(x, step):
            height = self.covariates(step.time) if self.covariates else 1.0
            return dist.Dirac(Tally(x.steps + 1, x.area + height * step.dt))

        return SubSteps(tick, x, step, step_size=self.step_size, reset=("steps", "area"))

    def observation(self, x, step):
        return dist.Normal(x.area, 1.0)


@pytest.mark.parametrize(
    ("start", "times", "size", "counts"),
    [
        (0, np.arange(1, 601), 0.1, 10),
        (1891, 1891 + np.arange(1, 601) / 12, 1 / 240, 20),
        (1891, (1891 + np.arange(1, 601) / 12).astype(np.float32), 1 / 240, 20),
        (0, np.array([0, 1e-6, 0.300001, 1.31]), 0.1, [0, 1, 3, 11]),
    ],
)
def test_a_gap_takes_as_few_sub_steps_as_fit(start, times, size, counts, precision, key):
    if times.dtype == np.float32 and precision == "float64":
        times = 1891 + np.round(np.arange(1, 601) / 12, 11)  # As a file holds them.
    data = motes.Data(np.zeros(len(times)), times, start=start)
    states = motes.simulate(Ticking(size), data, key=key).states
    np.testing.assert_array_equal(states.steps, counts)
    np.testing.assert_allclose(states.area, np.diff(times, prepend=start), rtol=2e-3)


def test_counters_start_from_nothing_at_first_and_after_a_missing_row(key):
    result = motes.filter(Ticking(0.25), motes.Data(Y, TIMES, start=0), key=key)
    np.testing.assert_allclose(result.mean.steps, [2, 4, 2, 8, 4], rtol=1e-5)


def test_covariates_are_interpolated_at_the_start_of_each_sub_step(key):
    table = pd.Series([0.0, 4.0, -2.0], pd.to_datetime(["2020-03-01", "2020-03-03", "2020-03-09"]))
    data = motes.Data(pd.Series(0.0, table.index[:2] + pd.Timedelta(days=3)), start="2020-03-01")
    heights = np.interp(np.arange(10) / 2, [0, 2, 8], table)
    areas = motes.simulate(Ticking(0.5, Covariates(table)), data, key=key).states.area
    np.testing.assert_allclose(areas, [heights[:6].sum() / 2, heights[6:].sum() / 2], rtol=1e-5)
    with pytest.raises(motes.ModelError, match=r"`transition` gave NaN .* step 0.*Covariates"):
        motes.simulate(Ticking(0.5, Covariates(table[:2])), data, key=key)


def still(x, step):
    return dist.Dirac(x)


def zero(x, step):
    return 0.0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda s: SubSteps(still, 0.0, s), "exactly one of `step_size`"),
        (lambda s: SubSteps(still, 0.0, s, step_size=0), "`step_size` must be"),
        (lambda s: SubSteps(still, s, 0.0, num_steps=2), "state first"),
        (lambda s: SubSteps(lambda x: x, 0.0, s, num_steps=2), r"function of \(x, step\)"),
        (lambda s: SubSteps(lambda x, _: x, 0.0, s, num_steps=2), "must be a distribution"),
        (lambda s: SubSteps(lambda x, _: dist.Dirac([0, 1]), 0, s, num_steps=2), "same structure"),
        (lambda s: SubSteps(still, {"a": 0}, s, num_steps=2, reset="b"), "names 'b'"),
        (lambda s: SubSteps(still, 0.0, s, num_steps=2, reset="b"), "state with names"),
        (lambda s: EulerMaruyama(zero, zero, {"a": 0.0}, s, num_steps=2), "`drift` must return"),
        (
            lambda s: EulerMaruyama(zero, lambda x, _: jnp.eye(2), jnp.ones(2), s, num_steps=2),
            "needs `num_noises`",
        ),
        (lambda s: Covariates([1.0, 2.0]), "needs `times`"),
        (lambda s: Covariates({"rain": [1.0, None]}, [0, 1]), r"\['rain'\]` is missing in row 1"),
    ],
)
def test_mistakes_are_named(build, words, key):
    with pytest.raises((TypeError, ValueError), match=words):
        build(gap(1.0)).sample(key)


def test_an_entry_that_every_path_shares_counts_once_in_the_gradient(key):
    def mean_of_ends(pull):
        def sub_step(x, step):
            def moved(noise):
                return {"level": x["level"] * (1 - pull * step.dt), "walk": x["walk"] + noise}

            return dist.Pushforward(moved, dist.Normal(0.0, pull))

        law = SubSteps(sub_step, {"level": 1.0, "walk": 0.0}, gap(1.0), num_steps=4)
        ends = jax.vmap(law.sample)(jax.random.split(key, 10))
        return ends["level"].mean() + ends["walk"].mean(), ends["walk"].mean()

    slope, walked = jax.grad(mean_of_ends, has_aux=True)(0.5)
    np.testing.assert_allclose(slope, -((1 - 0.5 / 4) ** 3) + walked / 0.5, rtol=1e-5)
