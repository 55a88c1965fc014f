"""Filters that move their states: resample-move, and tempering within a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from motes import gradients, lookaheads, mcmc, smoothers
from tests import oracles
from tests.models import Autoregression, Chain, SimulatedAutoregression, series, variant
from tests.oracles import Exact, assert_filters, assert_mean, replicate

Y = series(6, gaps=[3])
FIXED = mcmc.Window(mcmc.RandomWalk(0.5), 2, num_moves=2)
ONE = mcmc.Window(mcmc.RandomWalk(0.5), num_moves=2)
SIZE = 20


def moving(size, move, **options):
    return motes.ParticleFilter(size, ess_threshold=1, move=move, **options)


def tempered(size):
    return motes.TemperedFilter(size, move=FIXED, temperatures=(0.3, 1))


class Wide(motes.Model):
    def initial(self, step):
        return dist.Normal(jnp.zeros(SIZE), 1.0)

    def transition(self, x, step):
        return dist.Normal(0.5 * x + 0.2 * jnp.roll(x, 1), 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 0.5)


@pytest.mark.slow
def test_tempering_matches_kalman_in_20_dimensions_where_the_bootstrap_collapses():
    y, one = 1.3 * np.random.default_rng(0).normal(size=(4, SIZE)), np.eye(SIZE)
    a = 0.5 * one + 0.2 * np.roll(one, 1, 0)
    exact = Exact.of(
        oracles.kalman(y, a=a, q=one, c=one, r=one / 4, mean=np.zeros(SIZE), covariance=one)
    )
    with pytest.warns(motes.MonteCarloWarning, match="has collapsed"):
        plain = motes.filter(Wide(), y, motes.ParticleFilter(1000), key=jax.random.key(0))
    assert plain.ess.max() < 4
    assert plain.log_likelihood < exact.log_likelihood - 30

    keys = jax.random.split(jax.random.key(0), 2)
    runs = [motes.filter(Wide(), y, motes.TemperedFilter(1000), key=key) for key in keys]
    for run in runs:
        assert abs(run.log_likelihood - exact.log_likelihood) < 1
        # As good as 200 independent draws from the true filter.
        assert np.mean((run.mean - exact.mean) ** 2 / exact.variance) < 1 / 200
        assert np.mean(run.variance / exact.variance) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [moving(4, FIXED), moving(4, FIXED, lookahead=lookaheads.PredictedMean()), tempered(4)],
    ids=["resample-move", "with a look-ahead", "tempered"],
)
def test_fixed_settings_leave_the_likelihood_unbiased_with_few_particles(algorithm):
    # The state at the start is in the window too, and is moved.
    data = motes.Data(Y, start=-1.0)
    runs = replicate(
        lambda key: motes.log_likelihood(Autoregression(), data, algorithm, key=key), 40_000
    )
    assert_mean(np.exp(runs - oracles.autoregression(Y).llf), 1, error_below=0.01)


@pytest.mark.slow
def test_moves_restore_the_variety_that_resampling_takes(key):
    def distinct(move):
        algorithm = moving(500, move)
        model = Autoregression(0.8, 0.6, 0.2)
        paths = motes.smooth(model, series(2), algorithm, key=key, method=smoothers.Genealogy())
        return len(np.unique(paths.paths[:, 0]))

    assert distinct(mcmc.RandomWalk()) > 1.5 * distinct(None)


@pytest.mark.slow
def test_integer_states_are_moved():
    exact = oracles.enumerated_chain(Y, *map(np.asarray, jax.tree.leaves(Chain())))
    algorithm = motes.TemperedFilter(256, ess_threshold=0.9, move=mcmc.Window(None, 2, num_moves=3))
    runs = replicate(lambda key: motes.filter(Chain(), Y, algorithm, key=key), 200)
    assert_filters(runs, exact, bias=3 / 256)


@pytest.mark.slow
def test_an_angle_is_moved_within_one_turn():
    y = np.array([3, -2, 2.9, 2])
    model = variant(
        initial=lambda self, step: dist.WrappedNormal(0.0, 2.0),
        transition=lambda self, x, step: dist.WrappedNormal(0.7 * x, 0.7),
        observation=lambda self, x, step: dist.WrappedNormal(x, 0.4),
    )

    def wrapped(value, loc, scale):
        return sum(stats.norm.pdf(value + 2 * np.pi * turn, loc, scale) for turn in range(-3, 4))

    x = (np.arange(800) + 0.5) * np.pi / 400 - np.pi
    moves, seen = wrapped(x, 0.7 * x[:, None], 0.7), wrapped(y[:, None], x, 0.4)
    exact = oracles.quadrature(x, wrapped(x, 0, 2), lambda _: moves, seen)
    runs = replicate(lambda key: motes.filter(model, y, tempered(512), key=key), 3000)
    # Near the cut a variance is biased at any small N. Moments times the likelihood are not.
    ratios = np.exp(runs.log_likelihood - exact.log_likelihood)
    found = np.array(ratios)[:, None] * np.c_[np.ones(3000), runs.mean[:, -1], runs.variance[:, -1]]
    found[:, 2] += ratios * runs.mean[:, -1] ** 2
    mean, variance = exact.mean[-1, 0], exact.variance[-1, 0]
    assert_mean(found, [1, mean, variance + mean**2], error_below=0.05)


@pytest.mark.slow
def test_a_start_has_no_observation_when_the_data_are_integers():
    y = np.array([3, 4, 3])
    data = motes.Data(y, start=-1.0)
    runs = replicate(lambda key: motes.filter(Autoregression(), data, tempered(512), key=key), 200)
    assert_filters(runs, Exact.of(oracles.autoregression(y)), error_below=0.05, bias=10 / 512)


class Named(Autoregression):
    """A known first state, and a second part that must stay positive."""

    def initial(self, step):
        return dist.Joint({"x": dist.Dirac(0.0), "rate": dist.Gamma(2.0, 1.0)})

    def transition(self, x, step):
        own = dist.Normal(self.rho * x["x"] + step.inputs, self.tau)
        return dist.Joint({"x": own, "rate": dist.Gamma(2.0, 1.0)})

    def observation(self, x, step):
        return dist.Normal(x["x"], self.sigma + 0 * jnp.sqrt(x["rate"]))


@pytest.mark.slow
def test_a_pytree_with_a_certain_start_bounded_parts_and_inputs():
    inputs = np.linspace(-1, 1, len(Y))
    drift = np.append(inputs[1:], 0)[None]
    exact = oracles.kalman(Y, a=0.8, q=0.36, c=1, r=0.81, mean=0, covariance=0, drift=drift)
    data = motes.Data(Y, inputs=inputs)
    runs = replicate(lambda key: motes.filter(Named(), data, tempered(256), key=key), 200)
    assert runs.status.ok.all()
    assert_mean(np.exp(runs.log_likelihood - exact.llf), 1, error_below=0.01)
    assert_mean(runs.mean["x"], exact.filtered_state[0], error_below=0.01, slack=3 / 256)
    assert_mean(runs.mean["rate"], 2, error_below=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [moving(128, ONE), tempered(128)], ids=["moved", "tempered"])
def test_the_default_smoothers_are_right(algorithm):
    exact = oracles.autoregression(Y)

    def both(key):
        product = lambda before, x, y, step: before * x  # noqa: E731
        total = motes.smooth_sum(product, Autoregression(), Y, algorithm, key=key).value
        return motes.smooth(Autoregression(), Y, algorithm, key=key).mean, total

    means, totals = replicate(both, 300)
    assert_mean(means, exact.smoothed_state[0], error_below=0.01, slack=3 / 128)
    assert_mean(totals, oracles.lagged_products(exact)[0, 0], error_below=0.03, slack=6 / 128)


@pytest.mark.slow
def test_one_run_of_resample_move_shows_its_variance():
    algorithm = motes.ParticleFilter(500, ess_threshold=0.8, move=FIXED)
    save = "monte_carlo_variance"
    runs = replicate(
        lambda key: motes.filter(Autoregression(), Y, algorithm, key=key, save=save), 600
    )
    found = runs.monte_carlo_variance.log_likelihood.mean()
    assert float(found / runs.log_likelihood.var()) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_failures_are_reported(key):
    hole = variant(observation=lambda self, x, step: dist.Uniform(x - 3, x + 3))
    with pytest.warns(motes.CollapseWarning, match="step 1"):
        assert motes.log_likelihood(hole, [0.0, 50, 0], tempered(8), key=key) == -np.inf

    def observation(self, x, step):
        return dist.Normal(x, jnp.where(jnp.abs(x) < 4.5, 1, -1))

    long_steps = mcmc.Window(mcmc.RandomWalk(3.0), num_moves=50)
    with pytest.raises(motes.ModelError, match=r"step 1.*`move` proposed"):
        motes.filter(variant(observation=observation), [0.0, 0], moving(4, long_steps), key=key)


def test_what_would_be_wrong_or_ignored_is_refused(key):
    model, window = Autoregression(), moving(8, FIXED)
    with pytest.raises(TypeError, match="needs a density for `transition`"):
        motes.filter(SimulatedAutoregression(), Y, window, key=key)
    for gradient in (gradients.MOP(), gradients.Backward(), gradients.Path(), gradients.Soft(0.5)):
        with pytest.raises(TypeError, match="move"):
            motes.log_likelihood(model, Y, window, key=key, gradient=gradient)
    for method in (smoothers.Genealogy(), smoothers.BackwardSampling(), smoothers.FixedLag(2)):
        with pytest.raises(TypeError, match="exact=True"):
            motes.smooth(model, Y, window, key=key, method=method)
    with pytest.raises(TypeError, match="FFBSm"):
        motes.smooth_sum(
            lambda *a: a[1], model, Y, moving(8, ONE), key=key, method=smoothers.PaRIS()
        )
    with pytest.raises(TypeError, match="move"):
        motes.fit(model, Y, window, key=key, method=motes.estimators.IteratedFiltering())
    with pytest.raises(ValueError, match="several keys"):
        motes.filter(model, Y, tempered(8), key=key, save="monte_carlo_variance")
    with pytest.raises(ValueError, match="drop `move`"):
        motes.ParticleFilter(ess_threshold=0, move=FIXED)
    with pytest.raises(TypeError, match="`move`"):
        motes.ParticleFilter(move="walk")
    for temperatures in (3, (1,), (0.2, 0.5), (0, 1), (0.5, 0.2, 1)):
        with pytest.raises(ValueError, match="rise from above 0 to 1"):
            motes.TemperedFilter(temperatures=temperatures)
    with pytest.raises(ValueError, match="only one"):
        motes.TemperedFilter(temperatures=(0.5, 1), ess_threshold=0.9)
