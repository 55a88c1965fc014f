"""The finite-state filter, and the Rao-Blackwellised one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Chain, series, switching, variant
from tests.oracles import assert_filters, assert_mean, replicate

FINITE = motes.FiniteStateFilter()


def test_state_probabilities_equal_enumeration():
    y, model = series(7, gaps=[2]), Chain()
    exact = oracles.enumerated_chain(y, *map(np.asarray, jax.tree.leaves(model)))
    got = motes.filter(model, y, FINITE, save="particles")
    np.testing.assert_array_equal(got.particles[0], [0, 1])
    np.testing.assert_allclose(np.exp(got.log_weights[:, 1]), exact.mean[:, 0], atol=1e-6)


def test_a_state_whose_chance_underflows_can_return():
    model = variant(
        Chain,
        transition=lambda self, x, step: dist.Dirac(x),
        observation=lambda self, x, step: dist.Normal(20.0 * x, 1.0),
    )
    got = motes.filter(model, [0.0, 20.0], FINITE)
    assert got.mean[1] == pytest.approx(0.2, rel=1e-4)
    assert got.log_likelihood == pytest.approx(stats.norm.logpdf([0, 20]).sum())


SURVIVORS = variant(
    initial=lambda self, step: dist.Joint({"a": dist.Binomial(3, 0.5), "b": dist.Binomial(1, 0.3)}),
    transition=lambda self, x, step: dist.Joint(
        {"a": dist.Binomial(x["a"], self.rho), "b": dist.Dirac(x["b"])}
    ),
    observation=lambda self, x, step: dist.Poisson(0.5 + x["a"] + 2 * x["b"]),
)


@pytest.mark.slow
def test_a_pytree_of_counts():
    y, counts = np.array([3, 1, 4, 0]), np.arange(4)
    first, moves = stats.binom.pmf(counts, 3, 0.5), stats.binom.pmf(counts, counts[:, None], 0.8)
    given = [
        oracles.forward(first, moves, stats.poisson.pmf(y[:, None], 0.5 + counts + 2 * b))
        for b in (0, 1)
    ]
    value = motes.log_likelihood(SURVIVORS, y, motes.FiniteStateFilter({"a": 4, "b": 2}))
    assert value == pytest.approx(np.log(np.exp(given) @ [0.7, 0.3]), rel=1e-5)
    with pytest.raises(motes.ModelError, match="Raise `num_states`"):
        motes.log_likelihood(SURVIVORS, y, motes.FiniteStateFilter(3))


@pytest.mark.slow
def test_rao_blackwellizing_lowers_the_variance():
    y, model = series(20), switching()

    def variance(algorithm):
        return replicate(lambda k: motes.log_likelihood(model, y, algorithm, key=k), 200).var()

    assert variance(motes.RaoBlackwellizedFilter(100)) < variance(motes.ParticleFilter(100)) / 3


@pytest.mark.slow
def test_a_real_sampled_part_is_found_and_matches_quadrature():
    """A constant normal level, seen with a variance that follows an autoregression."""
    model = variant(
        initial=lambda self, step: dist.Joint(
            {"level": dist.Normal(0.0, 1.0), "h": Autoregression.initial(self, step)}
        ),
        transition=lambda self, x, step: dist.Joint(
            {"level": dist.Dirac(x["level"]), "h": Autoregression.transition(self, x["h"], step)}
        ),
        observation=lambda self, x, step: dist.Normal(x["level"], jnp.exp(x["h"] / 2)),
    )
    y, levels = series(6) + 1, np.linspace(-5, 5, 101)
    given = [
        oracles.grid(0, 0.8, 0.6, lambda h, m=m: stats.norm.pdf(y[:, None], m, np.exp(h / 2)))
        for m in levels
    ]
    joint = np.exp(given) * stats.norm.pdf(levels) * 0.1
    algorithm = motes.RaoBlackwellizedFilter(500)
    runs = replicate(lambda key: motes.filter(model, y, algorithm, key=key), 200)
    assert_mean(np.exp(runs.log_likelihood) / joint.sum(), 1, error_below=0.01)
    expected = joint @ levels / joint.sum()
    assert_mean(runs.mean["level"][:, -1], expected, error_below=0.003, slack=1e-3)


@pytest.mark.slow
def test_a_sampled_part_whose_noise_is_shared_with_the_rest():
    a, q = np.array([[0.7, 0.2], [-0.1, 0.5]]), np.array([[0.5, 0.3], [0.3, 0.4]])
    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0.0, 1.0), dist.Normal(0.0, 1.0))),
        transition=lambda self, x, step: dist.Pushforward(
            tuple, dist.MultivariateNormal(a @ jnp.array(x), q)
        ),
        observation=lambda self, x, step: dist.Normal(x[0] + x[1], 0.9),
    )
    y, algorithm = series(6, gaps=[2]), motes.RaoBlackwellizedFilter(1000, sampled=0)
    exact = oracles.kalman(y, a=a, q=q, c=[1, 1], r=0.81, mean=[0, 0], covariance=np.eye(2))
    runs = replicate(lambda key: motes.filter(model, y, algorithm, key=key), 100)
    assert_filters(runs, oracles.Exact.of(exact), bias=3e-3)


@pytest.mark.parametrize(
    ("model", "algorithm", "message"),
    [
        (Autoregression, FINITE, "real leaves.*ParticleFilter"),
        (switching, FINITE, "RaoBlackwellizedFilter"),
        (switching, motes.ExtendedKalmanFilter(), "ParticleFilter"),
        (Chain, motes.RaoBlackwellizedFilter(), "FiniteStateFilter"),
        (Chain, motes.KalmanFilter(), "FiniteStateFilter"),
        (Chain, motes.ControlledFilter(), "normal transition.*ParticleFilter"),
        (Chain, motes.QuasiParticleFilter(), "normal noise.*FiniteStateFilter"),
        (motes.models.Growth, motes.RaoBlackwellizedFilter(), "not linear.*ParticleFilter"),
        (switching, motes.RaoBlackwellizedFilter(sampled="state"), "leaves are"),
        (lambda: SURVIVORS, motes.FiniteStateFilter((4, 2)), "one for each leaf"),
    ],
)
def test_refusals_name_a_method_that_works(model, algorithm, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.filter(model(), series(), algorithm, key=key)


@pytest.mark.slow
def test_fit_reaches_the_maximum_of_a_chain():
    y = np.asarray(motes.simulate(Chain(means=[-1, 2]), 200, key=jax.random.key(1)).observations)
    fit = motes.fit(Chain(), y, FINITE)
    assert fit.converged
    slopes = oracles.differences(lambda *p: oracles.chain(y, *p), jax.tree.leaves(fit.model))
    np.testing.assert_allclose(slopes, 0, atol=0.1)
