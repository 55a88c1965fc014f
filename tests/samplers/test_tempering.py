import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import motes
from motes import distributions as dist
from motes import mcmc
from motes.engine.status import Fault
from tests.oracles import assert_mean

LOG_EVIDENCE = -2.265512


def repeat(count, prior, log_likelihood, **settings):
    keys = jax.random.split(jax.random.key(0), count)
    return [motes.temper(prior, log_likelihood, key=key, **settings) for key in keys]


def assert_evidence(runs, exact, error_below):
    """The bridge could hide a fault in the stages, so their own estimate is judged too."""
    logs = np.array([[run.log_evidence, run.stages.log_increment.sum()] for run in runs], float)
    assert_mean(np.exp(logs - exact), 1, error_below=error_below)


def means(runs, fn):
    """For each run, the mean over its samples of each thing that `fn` lists."""
    samples = [jax.tree.map(lambda leaf: np.array(leaf[0], float), run.samples) for run in runs]
    return np.array([np.column_stack(fn(one)).mean(0) for one in samples])


def assert_unit(runs, error_below=0.006, scale=1.0):
    assert_evidence(runs, LOG_EVIDENCE, error_below)
    found = means(runs, lambda x: [x / scale, (x / scale - 1) ** 2])
    assert_mean(found, [1, 0.5], error_below=error_below)


def unit(x):
    return jax.scipy.stats.norm.logpdf(2.0, x)


def _several(case, scale, x):
    x = x / scale
    cases = {
        "unit": unit(x),
        "far": jax.scipy.stats.norm.logpdf(12.0, x, 0.1),
        "partly impossible": jnp.where(x > 1.5, unit(x), -jnp.inf),
        "impossible": -jnp.inf,
        "nan": jnp.log(x),
        "nan far out": jnp.where(x > 5, jnp.nan, 5 * x),
        "too sharp": -(((x - 1) * 1e10) ** 2),
    }
    return jnp.array([cases[name] for name in CASES])[case]


CASES = ["unit", "far", "partly impossible", "impossible", "nan", "nan far out", "too sharp"]


def scalar(name, scale=1.0):
    """Problems that share one compiled program."""
    scale = jnp.float32(scale)
    return dist.Normal(0, scale), Partial(_several, jnp.array(CASES.index(name)), scale)


@pytest.mark.slow_but("1")
@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
def test_one_normal_observation_at_any_scale(scale):
    assert_unit(repeat(40, *scalar("unit", scale)), scale=scale)


@pytest.mark.slow
def test_a_posterior_far_out_in_the_prior():
    runs = repeat(20, *scalar("far"))
    assert_evidence(runs, stats.norm.logpdf(12, 0, 1.01**0.5), 0.05)
    assert_mean(means(runs, lambda x: [x]), 12 / 1.01, error_below=0.001)


def test_what_a_result_holds(key):
    run = motes.temper(*scalar("far"), key=key)
    assert run.samples.shape == (1, 2000)
    assert run.temperatures[-1] == 1
    assert (np.diff(run.temperatures) > 0).all()
    np.testing.assert_allclose(run.stages.ess[:-1], 1000, rtol=0.02)
    assert np.exp(run.log_weights).sum() == pytest.approx(1, abs=1e-5)
    assert f"in {len(run.temperatures)} stages" in repr(run)
    assert list(run.to_frame()) == ["mean", "sd", "5%", "95%", "ess"]


def test_the_weighted_cloud_is_the_posterior_too():
    runs = repeat(40, *scalar("unit"))
    assert_mean([np.exp(run.log_weights) @ run.particles for run in runs], 1, error_below=0.005)


@pytest.mark.slow
def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    runs, law = repeat(40, *scalar("partly impossible")), stats.norm(1, 0.5**0.5)
    assert_evidence(runs, LOG_EVIDENCE + law.logsf(1.5), 0.02)
    assert min(run.samples.min() for run in runs) > 1.5
    assert_mean(means(runs, lambda x: [x]), law.expect(lb=1.5, conditional=True), error_below=0.003)


def test_a_likelihood_that_is_zero_everywhere_warns(key):
    with pytest.warns(motes.CollapseWarning, match="-inf at every draw"):
        assert motes.temper(*scalar("impossible"), key=key).log_evidence == -np.inf


def test_nan_is_reported(key):
    with pytest.raises(motes.ModelError, match="`log_likelihood` gave NaN"):
        motes.temper(*scalar("nan"), key=key)
    with pytest.raises(motes.ModelError, match="`prior` gave NaN"):
        motes.temper(*scalar("unit", -1), key=key)
    with pytest.warns(motes.MonteCarloWarning, match=r"gave NaN or \+inf at [\d,]+ proposals"):
        assert motes.temper(*scalar("nan far out"), key=key).num_failed > 0


def test_tempering_that_cannot_advance_stops_and_says_why(key):
    with pytest.warns(motes.MonteCarloWarning, match="cannot advance at stage.*float64"):
        run = motes.temper(*scalar("too sharp"), key=key)
    assert run.status.kind == Fault.STUCK
    assert run.temperatures[-1] < 1
    assert np.isnan(run.log_evidence)
    assert np.isnan(run.samples).all()
    np.testing.assert_allclose(run.particles, 1, atol=1e-4)


def test_a_new_key_compiles_nothing(caplog):
    first = motes.temper(*scalar("unit"), key=jax.random.key(1))
    problem, key = scalar("unit"), jax.random.key(2)
    with jax.log_compiles():
        second = motes.temper(*problem, key=key)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text
    assert first.log_evidence != second.log_evidence


@pytest.mark.slow
def test_under_jit_and_vmap_a_failure_spoils_its_own_row_alone(key):
    def run(case):
        return motes.temper(dist.Normal(0, 1), Partial(_several, case, 1), key=key, max_stages=4)

    names = ["unit", "nan", "impossible", "far"]
    runs = jax.jit(jax.vmap(run))(jnp.array([CASES.index(name) for name in names]))
    faults = [Fault.NONE, Fault.OBSERVATION, Fault.COLLAPSE, Fault.UNFINISHED]
    assert runs.status.kind.tolist() == faults
    np.testing.assert_array_equal(runs.log_evidence[1:], [np.nan, -np.inf, np.nan])
    assert runs.log_evidence_error[0] < 0.002
    assert abs(runs.log_evidence[0] - LOG_EVIDENCE) < 4.5 * runs.log_evidence_error[0]
    assert "raise `max_stages`" in jax.tree.map(lambda leaf: leaf[3], runs.status).message


RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(30, 20)) + 0.5 * RNG.normal(size=(30, 1))
RESPONSE = DESIGN @ RNG.normal(size=20) + RNG.normal(size=30)


def regression(slopes):
    return jax.scipy.stats.norm.logpdf(RESPONSE, DESIGN @ slopes).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"waste_free": True, "num_particles": 10_000}], ids=["plain", "waste-free"]
)
def test_conjugate_regression_in_20_dimensions(settings):
    runs = repeat(16, dist.Normal(jnp.zeros(20), 1), regression, **settings)
    exact = stats.multivariate_normal(cov=DESIGN @ DESIGN.T + np.eye(30)).logpdf(RESPONSE)
    assert_evidence(runs, exact, [0.003, 0.05])
    precision = DESIGN.T @ DESIGN + np.eye(20)
    centre, root = np.linalg.solve(precision, DESIGN.T @ RESPONSE), np.linalg.cholesky(precision)
    found = means(runs, lambda x: [z := (x - centre) @ root, (z**2).mean(1)])
    assert_mean(found, [0] * 20 + [1], error_below=0.012)
    # The error that a run reports of itself is about the true one.
    misses = [(run.log_evidence - exact) / run.log_evidence_error for run in runs]
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], len(runs))
    assert low < np.sum(np.square(misses)) < high


@pytest.mark.slow
def test_separated_modes_of_unlike_widths_keep_their_weights():
    centres = np.array([[-6.0, -6, -6], [6, 6, 6], [6, -6, 0]])
    widths, weights = np.array([0.2, 0.5, 0.3]), np.array([0.6, 0.3, 0.1])

    def modes(x):
        each = jax.scipy.stats.norm.logpdf(x, centres, widths[:, None]).sum(1)
        return jax.nn.logsumexp(each + np.log(weights))

    runs = repeat(10, dist.Normal(jnp.zeros(3), 6), modes)
    masses = weights * stats.norm.pdf(centres, 0, np.hypot(6, widths)[:, None]).prod(1)
    assert_evidence(runs, np.log(masses.sum()), 0.03)
    shares = means(runs, lambda x: [np.linalg.norm(x - centre, axis=1) < 4 for centre in centres])
    assert_mean(shares, masses / masses.sum(), error_below=0.01)


@pytest.mark.slow
def test_a_cauchy_prior():
    runs = repeat(30, numpyro.Cauchy(0.0, 10.0), unit)
    assert all(run.temperatures[-1] == 1 for run in runs)
    assert_evidence(runs, np.log(special.voigt_profile(2, 1, 10)), 0.015)


@pytest.mark.slow
def test_constrained_priors_even_with_mass_that_rounds_to_an_edge():
    prior = {"rate": dist.Gamma(2, 3), "chance": dist.Beta(0.1, 0.1), "middle": dist.Uniform(1, 5)}

    def log_likelihood(x):
        poisson = 4 * jnp.log(x["rate"]) - x["rate"] - special.gammaln(5)
        return poisson + 20 * jnp.log(x["chance"]) + unit(x["middle"])

    exact = stats.nbinom.logpmf(4, 2, 3 / 4) + stats.betabinom.logpmf(20, 20, 0.1, 0.1)
    runs = repeat(16, prior, log_likelihood)
    assert_evidence(runs, exact + np.log((stats.norm.cdf(3) - stats.norm.cdf(-1)) / 4), 0.03)
    found = means(runs, lambda x: [x["rate"], x["chance"], x["middle"]])
    assert_mean(found, [6 / 4, 20.1 / 20.2, stats.truncnorm.mean(-1, 3, 2)], error_below=0.012)


@pytest.mark.slow
def test_nuts_as_the_move_in_float64(float64):
    runs = repeat(30, dist.Normal(0, 1), unit, move=blackjax.nuts)
    assert runs[0].samples.dtype == runs[0].log_evidence.dtype == jnp.float64
    assert_unit(runs)


@pytest.mark.slow
def test_a_noisy_likelihood():
    def estimate(key, x):
        spread = jax.nn.sigmoid(2 * x)
        return unit(x) + spread * jax.random.normal(key) - spread**2 / 2

    assert_unit(repeat(40, dist.Normal(0, 1), mcmc.PseudoMarginal(estimate)), 0.012)


@pytest.mark.slow
@pytest.mark.parametrize("by_blocks", [False, True])
def test_a_prior_with_an_integer(by_blocks):
    chances, centres = np.array([0.7, 0.2, 0.1]), 2.0 * np.arange(3)
    prior = {"k": dist.Categorical(probs=chances), "x": dist.Normal(0, 1)}
    # This conditional ignores the temperature, and must be corrected for that.
    blocks = {"k": mcmc.RandomWalk(), "x": lambda v: dist.Normal(2.5 - v["k"], 0.5**0.5)}
    move = mcmc.Gibbs(blocks) if by_blocks else None
    runs = repeat(20, prior, lambda v: unit(v["x"] + 2 * v["k"] - 3), move=move)
    masses = chances * stats.norm.pdf(5, centres, 2**0.5)
    shares = masses / masses.sum()
    assert runs[0].samples["k"].dtype == jnp.int32
    assert_evidence(runs, np.log(masses.sum()), 0.02)
    found = means(runs, lambda v: [v["k"][:, None] == np.arange(3), v["x"]])
    assert_mean(found, [*shares, shares @ (5 - centres) / 2], error_below=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"prior": unit}, "must be a distribution"),
        ({"prior": {}}, "must be a distribution"),
        ({"prior": dist.Density(unit)}, "needs a sampler and a density"),
        ({"log_likelihood": lambda x: jnp.ones(2)}, "must return one number"),
        ({"num_particles": 1}, "at least 2"),
        ({"ess_threshold": 1000}, "a fraction of the particles"),
        ({"move": "nuts"}, "must be an object such as"),
        ({"waste_free": True, "num_moves": 5000}, "two waste-free chains"),
        ({"key": 0}, "must be a JAX random key"),
    ],
)
def test_refusals(changes, words, key):
    prior, log_likelihood = scalar("unit")
    with pytest.raises((TypeError, ValueError), match=words):
        motes.temper(**{"prior": prior, "log_likelihood": log_likelihood, "key": key} | changes)
