"""A transition whose density is degenerate is recognised from its values."""

import jax
import jax.numpy as jnp
import pytest

import motes
from motes import distributions as dist
from motes.core import laws
from motes.core.timeline import Timeline
from tests.models import series, variant

LOAD = jnp.array([0.3, 0.7])


def with_covariance(covariance):
    return variant(
        initial=lambda self, step: dist.Normal(jnp.zeros(2), 1.0),
        transition=lambda self, x, step: dist.MultivariateNormal(x, self.tau * covariance),
    )


def moving_by(law):
    return variant(transition=lambda self, x, step: law(x, step))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (with_covariance(jnp.outer(LOAD, LOAD)), True),
        (with_covariance(jnp.diag(jnp.array([1.0, 1e-12]))), False),
        (moving_by(lambda x, step: dist.Normal(x, 0.0)), True),
        (moving_by(lambda x, step: dist.Normal(x, jnp.abs(x))), False),
        # No transition leads to the first row.
        (moving_by(lambda x, step: dist.Normal(x, step.index)), False),
        (moving_by(lambda x, step: dist.Dirac(x)), False),
    ],
)
def test_is_singular(model, expected):
    assert laws.is_singular(model, Timeline(motes.Data(series()))) is expected


def test_is_singular_needs_concrete_values():
    model, seen = with_covariance(jnp.outer(LOAD, LOAD)), []

    def record(model):
        seen.append(laws.is_singular(model, Timeline(motes.Data(series()))))
        return model.tau

    jax.grad(record)(model)
    jax.jit(record)(model)
    assert seen == [True, False]
