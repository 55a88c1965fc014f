"""Every law and every particle algorithm that should be native is, and the laws match XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from motes import distributions as dist
from motes import native
from motes.native import lowering
from tests.native.oracle import natively
from tests.verbs import WITH_A_CLOUD

COUNT = 3000
# Each takes a number from 0.05 to 50, which reaches every regime of the samplers.
LAWS = {
    "Bernoulli": lambda a: dist.Bernoulli(a / 51),
    "BetaBinomial": lambda a: dist.BetaBinomial(100, a, 2.0),
    "Censored": lambda a: dist.Censored(dist.NegativeBinomial(a, 3.0), 4, 30),
    "Chain": lambda a: dist.Chain(p=dist.Beta(a, 9.0), n=lambda x: dist.Binomial(30, x["p"])),
    "Dirichlet": lambda a: dist.Dirichlet(jnp.array([a + 1, 2.0, 3.0])),
    "Exponential": lambda a: dist.Exponential(a),
    "HalfNormal": lambda a: dist.HalfNormal(a),
    "LowRankNormal": lambda a: dist.LowRankNormal(0.0, jnp.sin(a * jnp.ones((5, 2)).cumsum(1)), a),
    "Rounded": lambda a: dist.Rounded(dist.Normal(a, a), low=0),
    "Truncated": lambda a: dist.Truncated(dist.Gamma(a, 2.0), 1.0, 20.0),
    "Beta": lambda a: dist.Beta(a, 2.0),
    "Binomial": lambda a: dist.Binomial(100, a / 51),
    "Categorical": lambda a: dist.Categorical(logits=jnp.sin(a * jnp.arange(5))),
    "Dirac": lambda a: dist.Dirac(a),
    "Gamma": lambda a: dist.Gamma(a, 2.0),
    "InverseGamma": lambda a: dist.InverseGamma(1 + a, 2.0),
    "Joint": lambda a: dist.Joint({"x": dist.Normal(a, 1.0), "n": dist.Poisson(a)}),
    "LogNormal": lambda a: dist.LogNormal(0.0, a / 50),
    "Mixture": lambda a: dist.Mixture([dist.Normal(a, 1.0), dist.Normal(0.0, a)], jnp.ones(2) / 2),
    # With round shares a mean may be exactly 10, where the last bit chooses the sampler.
    "Multinomial": lambda a: dist.Multinomial(80, jnp.array([a, 4.73, 1.0]) / (a + 5.73)),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(jnp.zeros(3), jnp.eye(3) + a / 9),
    "NegativeBinomial": lambda a: dist.NegativeBinomial(a, 3.0),
    "Normal": lambda a: dist.Normal(jnp.arange(3.0), a),
    "Poisson": lambda a: dist.Poisson(a * jnp.array([1.0, 30.0])),
    "Pushforward": lambda a: dist.Pushforward(lambda z: a * jnp.tanh(z), dist.Normal(0.0, 1.0)),
    "Simulator": lambda a: dist.Simulator(lambda key: a * jax.random.uniform(key)),
    "StudentT": lambda a: dist.StudentT(2 + a, 0.0, 1.0),
    "Uniform": lambda a: dist.Uniform(-a, a),
    "WrappedNormal": lambda a: dist.WrappedNormal(1.0, a / 10),
}


def test_the_table_has_every_law_that_can_be_sampled():
    assert set(LAWS) == set(dist.__all__) - {"Density"}


@pytest.mark.slow_but("float32-Binomial", "float32-NegativeBinomial", "float64-StudentT")
@pytest.mark.parametrize("name", LAWS)
def test_a_law_draws_and_weighs_as_it_does_on_xla(name, precision, key):
    def one(key, a):
        law = LAWS[name](a)
        value = law.sample(key)
        return value, law.log_prob(value) if law.has_density() else None

    arguments = jax.random.split(key, COUNT), jnp.geomspace(0.05, 50, COUNT)
    found, expected = natively(jax.vmap(one), COUNT)(*arguments), jax.jit(jax.vmap(one))(*arguments)
    tolerance = 500 * np.finfo(precision).eps
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        # The last bit can decide an acceptance test, and then the draw is another one.
        assert np.isclose(a, b, rtol=tolerance, atol=tolerance).mean() > 0.998


# These weigh all pairs of particles, or have no particles to weigh.
ON_XLA = ("ensemble", "marginal", "transport", "exact draws", "ffbsm", "two-filter", "kalman paths")
NATIVE = [
    name
    for name in WITH_A_CLOUD
    if name.startswith(("filter", "score", "smooth")) and not name.endswith(ON_XLA)
]
NATIVE += ["fit, iterated filtering", "posterior, pmmh", "posterior, gibbs", "posterior, smc2"]


@pytest.mark.slow_but("filter, gillespie", "filter, adapted", "smooth, metropolis")
@pytest.mark.parametrize("name", NATIVE)
def test_nothing_of_an_algorithm_is_left_to_xla(name, key):
    program = jax.make_jaxpr(lambda key: WITH_A_CLOUD[name](1000, key))(key)
    assert lowering.marked_within(program)
    assert native.obstacles(program) == []
