import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpyro import distributions as numpyro

import motes
from motes import distributions as dist
from motes.diagnostics.samplers import disagreement
from motes.distributions.adapters import adopt
from tests.models import Autoregression, series, variant


class Written(eqx.Module):
    """A law of the user's own."""

    sample: object
    log_prob: object


def normal(loc, scale, claimed, constant=0.0):
    return Written(
        lambda key: loc + scale * jax.random.normal(key),
        lambda value: stats.norm.logpdf(value, loc, claimed) + constant,
    )


def test_a_sound_model_has_no_problems():
    model = variant(transition=lambda self, x, step: normal(self.rho * x, self.tau, self.tau))
    report = motes.check(model, series(gaps=[3]))
    assert report.ok
    assert "no problems" in repr(report)


@pytest.mark.slow_but("sampler", "state")
@pytest.mark.parametrize(
    ("methods", "y", "kind", "message"),
    [
        (
            {"transition": lambda self, x, step: normal(self.rho * x, self.tau, self.tau**2)},
            series(),
            "sampler",
            "`transition`",
        ),
        (
            {"transition": lambda self, x, step: dist.Normal(jnp.full(2, x), 1.0)},
            series(),
            "shape",
            "same structure and shapes",
        ),
        ({}, np.zeros((5, 2)), "shape", "a row of `data`"),
        (
            {"observation": lambda self, x, step: dist.Poisson(self.sigma * jnp.exp(x))},
            [1, 0, -1, 2, 0.5],
            "support",
            r"row 2 (-1.), row 4 (0.5)",
        ),
        ({"observation": lambda self, x, step: dist.Normal(x, 1.0)}, series(), "unused", "`sigma`"),
        (
            {"observation": lambda self, x, step: dist.Normal(jnp.log(x), self.sigma)},
            series(),
            "nan",
            "`observation` gave NaN",
        ),
        (
            {"observation": lambda self, x, step: dist.Dirac(self.sigma * jnp.log(x))},
            series(),
            "nan",
            "`observation` gave NaN",
        ),
    ],
    ids=["sampler", "state", "data", "support", "unused", "nan", "nan with no density"],
)
def test_each_mistake_is_found_and_nothing_else(methods, y, kind, message):
    (problem,) = motes.check(variant(**methods), y).problems
    assert problem.kind == kind
    assert message in problem.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "is_wrong"),
    [
        (lambda: numpyro.Cauchy(), False),
        (lambda: numpyro.Gamma(0.3), False),
        (lambda: numpyro.Dirichlet(jnp.ones(3)), False),
        (lambda: numpyro.Poisson(jnp.array([0.5, 20.0])), False),
        (lambda: normal(2e7, 1e3, 1e3), False),
        (lambda: normal(0.0, 1.0, 1.1), True),
        (lambda: normal(0.0, 1.0, 1.0, constant=0.2), True),
        (lambda: Written(numpyro.Poisson(3.0).sample, numpyro.Poisson(3.3).log_prob), True),
    ],
)
def test_a_sampler_against_its_density(law, is_wrong, key):
    assert (disagreement(adopt(law(), "law"), key) is not None) == is_wrong


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(motes.check)(Autoregression(), series())


@pytest.mark.parametrize("period", [4, 5])
def test_an_index_beyond_the_end_of_an_array_is_found(period):
    def observation(self, x, step):
        return dist.Normal(x + jnp.arange(4.0)[step.index % period], self.sigma)

    problems = motes.check(variant(observation=observation), series()).problems
    assert [problem.kind for problem in problems] == ["index"] * (period == 5)
    assert all("`observation`" in one.message and "index 4" in one.message for one in problems)
