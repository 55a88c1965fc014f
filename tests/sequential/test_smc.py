import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import series
from tests.oracles import assert_mean, replicate

Y = series(7)
EXACT = oracles.autoregression(Y)


class Observed(motes.FeynmanKac):
    """The bootstrap filter of `Autoregression`."""

    sigma: float = 0.9

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(0.8 * x, 0.6)

    def log_potential(self, x_prev, x, t):
        return dist.Normal(x, self.sigma).log_prob(jnp.asarray(Y)[t])

    def initial_log_potential(self, x):
        return self.log_potential(None, x, 0)


class Guided(Observed):
    def proposal(self, x, t):
        return dist.StudentT(5, 0.5 * x + 0.3 * jnp.asarray(Y)[t], 0.6)


def like(base, **methods):
    return type(base)("Variant", (base,), methods)()


@pytest.mark.slow_but("float32-plain")
@pytest.mark.parametrize(
    ("model", "sizes"),
    [(Observed(), 400), (Guided(), 400), (Observed(), [300, 300, 600, 600, 200, 400, 400])],
    ids=["plain", "proposal", "changing size"],
)
def test_matches_kalman_and_knows_its_error(model, sizes, precision):
    def run(key):
        result = motes.smc(model, 6, num_particles=sizes, key=key, save=lambda x, w: w @ x)
        return result, result.expectation(jnp.square)

    runs, squares = replicate(run, 1000)
    assert runs.log_normalizer.dtype.name == precision
    assert_mean(np.exp(runs.log_normalizer - EXACT.llf), 1, error_below=0.01)
    assert_mean(runs.log_increments, EXACT.llf_obs, error_below=0.01, slack=2 / 200)
    assert_mean(runs.values, EXACT.filtered_state[0], error_below=0.01, slack=2 / 200)
    last = EXACT.filtered_state[0, -1] ** 2 + EXACT.filtered_state_cov[0, 0, -1]
    assert_mean(squares, last, error_below=0.01, slack=2 / 200)
    ratio = np.mean(runs.log_normalizer_error**2) / runs.log_normalizer.var()
    assert float(ratio) == pytest.approx(1, abs=0.25)


class Spins(motes.FeynmanKac):
    """Each new spin feels all those before it, so the state holds the path."""

    length: int

    def initial(self):
        return dist.Dirac(jnp.zeros(self.length, int))

    def transition(self, x, t):
        return dist.Pushforward(lambda up: x.at[t - 1].set(2 * up - 1), dist.Binomial(1, 0.4))

    def log_potential(self, x_prev, x, t):
        return 0.3 * x[t - 1] * x_prev.sum()


@pytest.mark.slow
def test_a_target_on_paths_is_unbiased_with_three_particles():
    spins = np.array(list(itertools.product([-1, 1], repeat=4)))
    energies = 0.3 * (spins.sum(1) ** 2 - 4) / 2
    exact = np.sum(np.where(spins > 0, 0.4, 0.6).prod(1) * np.exp(energies))
    runs = replicate(
        lambda key: motes.smc(Spins(4), 4, num_particles=3, key=key, ess_threshold=0.9), 50_000
    )
    assert 0.1 < runs.resampled.any(1).mean() < 0.9
    assert_mean(np.exp(runs.log_normalizer) / exact, 1, error_below=0.005)


class Waiting(motes.FeynmanKac):
    """It stops with a chance of 0.3 a step, and each step costs a factor that depends on luck."""

    def initial(self):
        return dist.Dirac({"done": 0, "luck": 0.0})

    def transition(self, x, t):
        return {"done": dist.Binomial(1, 0.3), "luck": dist.Uniform(0.0, 1.0)}

    def log_potential(self, x_prev, x, t):
        return jnp.log(1.6 * x["luck"])

    def stopped(self, x, t):
        return x["done"] == 1


@pytest.mark.slow
def test_stopped_particles_keep_their_state_and_weight():
    runs = replicate(lambda key: motes.smc(Waiting(), 80, num_particles=300, key=key), 400)
    assert runs.resampled.any(1).mean() > 0.5
    assert not runs.log_increments[:, -10:].any()
    assert (runs.particles["done"] == 1).all()
    assert_mean(np.exp(runs.log_normalizer), 0.3 * 0.8 / (1 - 0.7 * 0.8), error_below=0.005)
    waits = np.sum(np.exp(runs.log_weights) * runs.stopping_times, 1)
    assert_mean(waits, 1 / (1 - 0.7 * 0.8), error_below=0.02, slack=3 / 300)


@pytest.mark.slow
def test_particles_that_have_not_stopped_are_warned_of(key):
    with pytest.warns(motes.MonteCarloWarning, match="had not stopped after 2 steps"):
        result = motes.smc(Waiting(), 2, key=key)
    assert set(result.stopping_times.tolist()) == {-1, 1, 2}


@pytest.mark.slow
def test_the_tree_gives_the_paths_that_the_particles_remember(key):
    sizes, save = [5, 40, 40, 12, 30, 30], ("particles", "ancestors")
    result = motes.smc(Spins(5), 5, num_particles=sizes, key=key, ess_threshold=1, save=save)
    assert (result.history.log_weights > -np.inf).sum(1).tolist() == sizes
    assert (result.ancestors >= 0).sum(1).tolist() == sizes
    for t in range(6):
        expected = np.where(np.arange(5) < t, result.particles, 0)
        np.testing.assert_array_equal(result.paths()[:, t], expected)
    distinct = [len(set(column.tolist())) for column in result.lineages().T]
    assert result.num_ancestors().tolist() == distinct
    assert distinct[2] <= 12 < distinct[-1]


@pytest.mark.slow
def test_an_mcmc_kernel_serves_as_the_transition():
    class Annealed(motes.FeynmanKac):
        def log_likelihood(self, x):
            return dist.Normal(x, 1.0).log_prob(2.0)

        def initial(self):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, t):
            def target(x):
                return self.initial().log_prob(x) + t / 4 * self.log_likelihood(x)

            return motes.mcmc.RandomWalk(1.0).transition(target, x, 3)

        def log_potential(self, x_prev, x, t):
            return self.log_likelihood(x_prev) / 4

    runs = replicate(lambda key: motes.smc(Annealed(), 4, num_particles=50, key=key), 1000)
    exact = stats.norm.logpdf(2, 0, 2**0.5)
    assert_mean(np.exp(runs.log_normalizer - exact), 1, error_below=0.01)


@pytest.mark.slow
def test_compiles_once_prints_and_converts(key, caplog):
    result, other = motes.smc(Observed(jnp.array(0.9)), 6, key=key), jax.random.key(1)
    model = Observed(jnp.array(0.5))
    with jax.log_compiles():
        motes.smc(model, 6, key=other)
    assert not caplog.records
    assert "log-normaliser" in str(result)
    assert result.to_frame().shape == (7, 3)
    assert motes.smc(Observed(), 0, key=key).log_increments.shape == (1,)
    with pytest.raises(ValueError, match="ancestors"):
        result.paths()


@pytest.mark.slow
def test_failures_name_the_step_and_spare_the_batch(key):
    def at_3(value):
        return like(Observed, log_potential=lambda self, a, x, t: jnp.where(t == 3, value, 0))

    with pytest.warns(motes.CollapseWarning, match="step 3"):
        result = motes.smc(at_3(-jnp.inf), 6, key=key)
    assert result.log_normalizer == -np.inf
    assert np.isnan(result.expectation())
    with pytest.raises(motes.ModelError, match=r"`log_potential`.*step 3"):
        motes.smc(at_3(jnp.nan), 6, key=key)
    with pytest.raises(motes.ModelError, match=r"`transition`.*step 1"):
        motes.smc(like(Observed, transition=lambda self, x, t: dist.Normal(x, -1.0)), 6, key=key)
    with pytest.raises(motes.ModelError, match=r"proposal.*step 1"):
        motes.smc(like(Observed, proposal=lambda self, x, t: dist.Normal(x, -1.0)), 6, key=key)
    both = jax.vmap(lambda sigma: motes.smc(Observed(sigma), 6, key=key))(jnp.array([0.9, -1]))
    assert both.status.ok.tolist() == [True, False]
    assert float(both.log_normalizer[0]) == pytest.approx(EXACT.llf, abs=0.3)


def test_bad_input_is_refused(key):
    with pytest.raises(TypeError, match="is a class"):
        motes.smc(Observed, 3, key=key)
    with pytest.raises(ValueError, match="Give one number, or 4"):
        motes.smc(Observed(), 3, num_particles=[5, 5, 5], key=key)
    with pytest.raises(ValueError, match="no `residuals`"):
        motes.smc(Observed(), 3, key=key, save="residuals")
    with pytest.raises(TypeError, match="`log_potential` must return one number"):
        motes.smc(
            like(
                Spins,
                length=2,
                __annotations__={"length": int},
                log_potential=lambda self, a, x, t: x,
            ),
            2,
            key=key,
        )
    with pytest.raises(TypeError, match="`stopped` must return one boolean"):
        motes.smc(like(Observed, stopped=lambda self, x, t: x), 3, key=key)
    with pytest.raises(TypeError, match="returns a boolean"):
        motes.smc(like(Observed, log_potential=lambda self, a, x, t: x > 0), 3, key=key)
    blind = like(Guided, transition=lambda self, x, t: dist.Simulator(jax.random.normal))
    with pytest.raises(TypeError, match="need a density"):
        motes.smc(blind, 3, key=key)
    with pytest.raises(TypeError, match="would ignore resampling"):
        jax.grad(lambda sigma: motes.smc(Observed(sigma), 3, key=key).log_normalizer)(0.9)
