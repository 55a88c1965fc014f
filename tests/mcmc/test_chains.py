import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special

import motes
from motes import distributions as dist
from motes import mcmc
from motes.engine.status import Fault
from tests.oracles import assert_mean

CHAINS = {"num_chains": 32, "num_samples": 1000}


def ridge(centre, scales, x):
    """Normal, with a correlation of 0.9."""
    z = (x - centre) / scales
    return -(z[0] ** 2 + (z[1] - 0.9 * z[0]) ** 2 / 0.19) / 2


def standard(x):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


def assert_ridge(z, error_below=0.03):
    """Chains are independent once tuned, so their own means give the standard error."""
    z = np.array(z, float)
    moments = np.dstack([z, z**2, z.prod(-1)]).mean(1)
    assert_mean(moments, [0, 0, 1, 1, 0.9], error_below=error_below)


@pytest.mark.slow_but("mala")
@pytest.mark.parametrize(
    "kernel",
    [mcmc.RandomWalk(), mcmc.Independent(), mcmc.PCN(), mcmc.MALA(), blackjax.nuts],
    ids=["random walk", "independent", "pcn", "mala", "nuts"],
)
def test_the_warm_up_finds_any_scale_and_a_far_target(kernel, key):
    for centre, scales in [(0, [1e-3, 1e-3]), (0, [1e3, 1e3]), (0, [1e-3, 1e3]), (100, [1, 1])]:
        centre, scales = jnp.float32(centre), jnp.array(scales, float)
        chains = mcmc.sample(
            Partial(ridge, centre, scales), jnp.zeros(2), kernel, key=key, **CHAINS
        )
        assert_ridge((chains.samples - centre) / scales)


@pytest.mark.slow
def test_gibbs_accepts_every_draw_from_exact_conditionals_in_float64(key, float64):
    updates = [lambda x, i=i: dist.Normal(0.9 * x[1 - i], 0.19**0.5) for i in range(2)]
    chains = mcmc.sample(Partial(ridge, 0, 1), jnp.zeros(2), mcmc.Gibbs(updates), key=key, **CHAINS)
    assert chains.samples.dtype == chains.log_density.dtype == jnp.float64
    np.testing.assert_allclose(chains.acceptance_rate, 1, atol=1e-9)
    assert_ridge(chains.samples)


@pytest.mark.slow
def test_a_pytree_of_reals_counts_and_booleans(key):
    def density(x):
        count = x["n"] * np.log(30) - jax.scipy.special.gammaln(x["n"] + 1.0)
        flags = x["on"] @ jnp.array([0.0, 1.0])
        return standard(x["pair"][0] - 50) + jnp.where(x["n"] < 0, -jnp.inf, count) + flags

    start = {"n": jnp.array(0), "on": jnp.zeros(2, bool), "pair": (0,)}
    # On their own, flags accept too often for any step size, which must not make them stick.
    kernel = mcmc.Gibbs({"n": mcmc.RandomWalk(), "on": mcmc.RandomWalk(), "pair": mcmc.PCN()})
    chains = mcmc.sample(density, start, kernel, key=key, **CHAINS)
    n, on, (x,) = chains.samples.values()
    assert (n.dtype, on.dtype, x.dtype) == (jnp.int32, bool, jnp.float32)
    z = (n - 30) / 30**0.5
    moments = np.dstack([z, z**2, on, x - 50, (x - 50) ** 2]).mean(1)
    assert_mean(moments, [0, 1, 0.5, special.expit(1), 0, 1], error_below=0.03)
    assert list(chains.to_frame().index) == ["n", "on[0]", "on[1]", "pair.0"]
    assert dict(chains.to_arviz().posterior["on"].sizes)["draw"] == 1000
    assert "32 x 1,000 draws" in repr(chains)


@pytest.mark.slow
def test_a_pseudo_marginal_chain_is_exact_and_keeps_its_estimate(key):
    def estimate(key, x):
        spread = 1.2 * jax.nn.sigmoid(2 * x)
        return standard(x) + spread * jax.random.normal(key) - spread**2 / 2

    chains = mcmc.sample(mcmc.PseudoMarginal(estimate), 0, key=key, num_chains=32, num_samples=4000)
    x = np.array(chains.samples, float)
    assert_mean(np.c_[x.mean(1), (x**2).mean(1)], [0, 1], error_below=0.015)
    stayed, kept = np.diff(x) == 0, np.diff(chains.log_density) == 0
    assert 0.4 < stayed.mean() < 0.9
    assert kept[stayed].all()
    assert kept[~stayed].mean() < 1e-3


@pytest.mark.slow
def test_pcn_about_the_prior_accepts_as_often_in_any_dimension(key):
    def rates(size):
        kernel = mcmc.PCN(0.5, reference=dist.Normal(jnp.zeros(size), 1))
        chains = mcmc.sample(
            lambda x: standard(x) + standard(x[0] - 2),
            kernel.reference,
            kernel,
            key=key,
            num_chains=32,
            num_warmup=0,
            num_samples=99,
            thin=5,
        )
        assert_mean(chains.samples[:, 20:, 0].mean(1), 1, error_below=0.03)
        return chains.acceptance_rate

    assert_mean(rates(300) - rates(1), 0, error_below=0.01)


@pytest.mark.slow
def test_under_jit_and_vmap_a_bad_start_spoils_its_own_row_alone(key):
    def run(centre):
        return mcmc.sample(lambda x: standard(x - centre), 0, key=key, **CHAINS)

    runs = jax.jit(jax.vmap(run))(jnp.array([-3, jnp.nan, 5]))
    assert runs.status.kind.tolist() == [Fault.NONE, Fault.INITIAL, Fault.NONE]
    assert np.isnan(runs.samples[1]).all()
    assert_mean(runs.samples[::2].mean(2).T, [-3, 5], error_below=0.02)


@pytest.mark.slow
def test_a_new_key_or_start_compiles_nothing():
    traces = []

    def density(x):
        traces.append(x)
        return standard(x)

    first = mcmc.sample(density, 0, key=jax.random.key(0))
    count = len(traces)
    second = mcmc.sample(density, 1, key=jax.random.key(1))
    assert len(traces) == count
    assert not np.array_equal(first.samples, second.samples)
    assert np.array_equal(first.samples, mcmc.sample(density, 0, key=jax.random.key(0)).samples)


def troubled(case, x):
    cases = [
        jnp.log(x) - x,
        jnp.where(x > 0, -x, -jnp.inf),
        jnp.where(x == 1, 0, -jnp.inf),
        standard(jnp.abs(x) - 50),
        0.0,
    ]
    return jnp.array(cases)[case]


def run_troubled(case, start, key, kernel=None):
    return mcmc.sample(Partial(troubled, jnp.array(case)), start, kernel, key=key, **CHAINS)


@pytest.mark.slow
def test_nan_is_rejected_and_counted_and_minus_infinity_only_rejected(key):
    with pytest.warns(motes.MonteCarloWarning, match=r"gave NaN or \+inf at [\d,]+ proposals"):
        chains = run_troubled(0, 1, key)
    assert chains.num_failed > 0
    assert_mean(chains.samples.mean(1), 2, error_below=0.04)
    chains = run_troubled(1, 1, key)
    assert chains.num_failed == 0
    assert_mean(chains.samples.mean(1), 1, error_below=0.04)


@pytest.mark.parametrize(("case", "start"), [(0, -1), (1, -1), (4, np.nan)])
def test_a_start_with_no_density_is_an_error(case, start, key):
    with pytest.raises(motes.ModelError, match="where a chain starts"):
        run_troubled(case, start, key)


@pytest.mark.slow
def test_chains_that_stick_or_disagree_warn(key):
    with pytest.warns(motes.MonteCarloWarning, match="never moves. If it is a count"):
        run_troubled(2, 1, key)
    with pytest.warns(motes.MonteCarloWarning, match="accepted next to nothing"):
        run_troubled(2, 1, key, mcmc.RandomWalk(100))
    with pytest.warns(motes.MonteCarloWarning, match="disagree about `x`, with an R-hat of 1"):
        run_troubled(3, 0, key, mcmc.RandomWalk(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "update",
    [lambda _: dist.Normal(0, -1), lambda _: dist.Simulator(lambda _: jnp.array(jnp.nan))],
)
def test_a_conditional_that_draws_nan_is_counted(update, key):
    with pytest.warns(motes.MonteCarloWarning, match="at 40 proposals"):
        mcmc.sample(standard, [0], mcmc.Gibbs([update]), key=key, num_warmup=0, num_samples=10)


@pytest.mark.slow
def test_a_blackjax_algorithm_that_starts_from_a_key(key):
    kernel = mcmc.BlackJAX(blackjax.dynamic_hmc)
    chains = mcmc.sample(Partial(ridge, 0, 1), jnp.zeros(2), kernel, key=key, **CHAINS)
    assert_ridge(chains.samples)


NOISY = mcmc.PseudoMarginal(lambda key, x: standard(x))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda: (standard, {}), "holds no values"),
        (lambda: (0.0, standard), "must be real numbers"),
        (lambda: (standard, 1j), "must be real numbers"),
        (lambda: (lambda x: x, jnp.zeros(2)), "must return one number"),
        (lambda: (lambda key, x: x, 0), r"function of \(x\)"),
        (lambda: (standard, 0, mcmc.MALA), "is a class"),
        (lambda: (standard, jnp.array(0), mcmc.MALA()), "moves only real numbers"),
        (lambda: (NOISY, 0, mcmc.MALA()), "not of an estimate"),
        (lambda: (NOISY, 0, blackjax.nuts), "not of an estimate"),
        (lambda: (standard, 0, blackjax.hmc), "num_integration_steps"),
        (lambda: (standard, jnp.zeros(2), mcmc.BlackJAX(blackjax.mclmc, L=1)), "no acceptance"),
        (lambda: (standard, 0, mcmc.RandomWalk(0)), "must be above 0"),
        (lambda: (standard, {"a": 0}, mcmc.RandomWalk({"b": 1})), "same names and shapes"),
        (lambda: (standard, 0, mcmc.RandomWalk(covariance=np.eye(2))), "a row and a column"),
        (lambda: (standard, 0, mcmc.RandomWalk(covariance=-1)), "positive definite"),
        (lambda: (standard, 0, mcmc.PCN(2)), "at most 1"),
        (lambda: (standard, 0, mcmc.PCN(reference=dist.Gamma(1, 1))), "must be a Normal"),
        (lambda: (standard, jnp.zeros(2), mcmc.Independent(dist.Normal(0, 1))), "draws values"),
        (lambda: (standard, {"a": 0, "b": 0}, mcmc.Gibbs({"a": mcmc.PCN()})), "one update for"),
        (lambda: (standard, [0], mcmc.Gibbs([lambda x: 1.0])), "must be a distribution"),
    ],
)
def test_refusals(arguments, words, key):
    with pytest.raises((TypeError, ValueError), match=words):
        mcmc.sample(*arguments(), key=key)
