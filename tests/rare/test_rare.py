import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes import rare
from tests.oracles import assert_mean, replicate


class Sum(rare.Process):
    """Of standard normals."""

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, 1.0)


class Pushed(Sum):
    def proposal(self, x, t):
        return dist.Normal(x + 1, 1.0)


class Queue(rare.Process):
    """It rises or falls by 1, until it is empty or full."""

    def initial(self):
        return dist.Dirac(1)

    def transition(self, x, t):
        return dist.Pushforward(lambda up: x + 2 * up - 1, dist.Binomial(1, 0.25))

    def stopped(self, x, t):
        return (x == 0) | (x == 10)


OVERFLOW = (3 - 1) / (3**10 - 1)


class Endless(Sum):
    def stopped(self, x, t):
        return x > 1e9


def assert_knows_its_error(runs):
    ratio = np.sqrt(np.mean(runs.relative_error**2)) / runs.log_probability.std()
    assert float(ratio) == pytest.approx(1, abs=0.25)


@pytest.mark.slow_but("float32-weights")
@pytest.mark.parametrize(
    ("process", "tilt"),
    [(Sum(), lambda x, t: x - t), (Pushed(), lambda x, t: x), (Pushed(), None)],
    ids=["weights", "both", "proposal"],
)
def test_tilting_gives_a_normal_tail_and_the_mean_beyond_it(process, tilt, precision):
    def run(key):
        result = rare.tilting(
            process, lambda x: x > 16, tilt, num_steps=15, num_particles=2000, key=key
        )
        return result, result.expectation()

    runs, means = replicate(run, 300)
    assert_mean(runs.probability / stats.norm.sf(4), 1, error_below=0.015)
    assert_mean(means, 4 * stats.norm.pdf(4) / stats.norm.sf(4), error_below=0.01, slack=0.01)
    assert_knows_its_error(runs)


@pytest.mark.slow
def test_tilting_is_unbiased_at_a_stopping_time_with_few_particles():
    def run(key):
        tilt = lambda x, t: 1.1 * x - 0.02 * t  # noqa: E731
        return rare.tilting(Queue(), lambda x: x == 10, tilt, num_particles=30, key=key)

    assert_mean(replicate(run, 4000).probability / OVERFLOW, 1, error_below=0.03)


def test_splitting_a_process_gives_the_gamblers_ruin():
    runs = replicate(
        lambda key: rare.splitting(
            Queue(), lambda x, t: x, 10, num_particles=500, key=key, max_stages=20
        ),
        200,
    )
    assert (runs.particles == 10).all()
    assert_mean(runs.probability / OVERFLOW, 1, error_below=0.02)
    assert_knows_its_error(runs)


@pytest.mark.slow
def test_splitting_a_process_with_real_states_at_a_fixed_time():
    def score(x, t):
        return jnp.where(t == 8, x - 12, jnp.minimum(x - 12 * t / 8 - 2 * (8 - t), -1e-3))

    runs = replicate(
        lambda key: rare.splitting(
            Sum(), score, 0, num_steps=8, num_particles=2000, key=key, max_stages=60
        ),
        200,
    )
    assert_mean(runs.probability / stats.norm.sf(4), 1, error_below=0.05)


@pytest.mark.slow
def test_splitting_a_distribution_reaches_1e_12():
    source = {"shift": dist.Normal(jnp.zeros(2), 1.0), "size": dist.LogNormal(0.0, 1.0)}

    def score(x):
        return (x["shift"].sum() + jnp.log(x["size"])) / 3**0.5

    keys = jax.random.split(jax.random.key(0), 10)
    runs = [rare.splitting(source, score, 7, num_particles=1000, key=key) for key in keys]
    assert_mean([run.probability / stats.norm.sf(7) for run in runs], 1, error_below=0.1)
    assert (np.diff(runs[0].stages.level) > 0).all()
    assert jax.vmap(score)(runs[0].particles).min() >= 7 - 1e-4
    assert "e-12" in str(runs[0])


@pytest.mark.slow
def test_splitting_keeps_both_sides_of_an_event_without_a_false_alarm(key):
    source = dist.Normal(jnp.zeros(2), 1.0)
    result = rare.splitting(
        source, lambda x: jnp.abs(x.sum()) / 2**0.5, 7, num_particles=1500, key=key
    )
    assert result.relative_error < 0.2
    assert abs(result.log_probability - np.log(2 * stats.norm.sf(7))) < 4 * result.relative_error
    assert 0.2 < result.expectation(lambda x: x.sum() > 0) < 0.8


@pytest.mark.slow
def test_a_run_that_cannot_finish_says_why(key):
    few = {"num_particles": 4, "key": key}
    with pytest.warns(motes.CollapseWarning, match="No particle reached"):
        assert rare.tilting(Sum(), lambda x: x > 99, num_steps=3, **few).probability == 0
    with pytest.warns(motes.CollapseWarning, match="same score"):
        assert rare.splitting(Queue(), lambda x, t: x, 11, **few).probability == 0
    with pytest.warns(motes.MonteCarloWarning, match="not stopped"):
        assert np.isnan(rare.tilting(Endless(), lambda x: x > 0, **few).probability)
    with pytest.warns(motes.MonteCarloWarning, match="not stopped"):
        assert np.isnan(rare.splitting(Endless(), lambda x, t: x, 1e8, **few).probability)
    with pytest.warns(motes.MonteCarloWarning, match="very few particles"):
        rare.tilting(Sum(), lambda x: x > -100, lambda x, t: 3 * x, num_steps=10, key=key)
    with pytest.raises(motes.ModelError, match="`tilt`"):
        rare.tilting(Sum(), lambda x: x > 0, lambda x, t: jnp.log(x - 9), num_steps=3, **few)
    with pytest.raises(motes.ModelError, match="`score`"):
        rare.splitting(Sum(), lambda x, t: jnp.log(x - 9), 5, num_steps=3, **few)


def test_bad_input_is_refused(key):
    with pytest.raises(ValueError, match="would run for ever"):
        rare.tilting(Sum(), lambda x: x > 1, key=key)
    with pytest.raises(TypeError, match="`event` must return one boolean"):
        rare.tilting(Sum(), lambda x: x, num_steps=1, key=key)
    with pytest.raises(ValueError, match="ignore its `proposal`"):
        rare.splitting(Pushed(), lambda x, t: x, 1, num_steps=1, key=key)
    with pytest.raises(TypeError, match=r"function of \(x, t\)"):
        rare.splitting(Queue(), lambda x: x, 1, key=key)
    with pytest.raises(ValueError, match="Drop `move`"):
        rare.splitting(Queue(), lambda x, t: x, 1, key=key, num_moves=2)
    with pytest.raises(ValueError, match="Drop `num_steps`"):
        rare.splitting(dist.Normal(0.0, 1.0), lambda x: x, 1, key=key, num_steps=2)
    with pytest.raises(ValueError, match="finite"):
        rare.splitting(dist.Normal(0.0, 1.0), lambda x: x, np.nan, key=key)
