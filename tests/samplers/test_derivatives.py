import jax
import pytest

import motes
from motes import distributions as dist

SAMPLERS = {
    "temper": lambda y, key: (
        motes.temper(dist.Normal(0.0, 1.0), lambda x: -((x - y) ** 2), key=key).log_evidence
    ),
    "splitting": lambda y, key: (
        motes.rare.splitting(dist.Normal(y, 1.0), lambda x: x, 4, key=key).probability
    ),
    "threshold": lambda y, key: (
        motes.rare.splitting(dist.Normal(0.0, 1.0), lambda x: x, y, key=key).probability
    ),
    "chain": lambda y, key: motes.mcmc.sample(
        lambda x: -((x - y) ** 2), 0.0, key=key
    ).samples.mean(),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_derivative_that_would_be_wrong_is_refused(name, key):
    for differentiate in (jax.grad, jax.jacfwd):
        with pytest.raises(TypeError, match="Average the gradient"):
            differentiate(SAMPLERS[name])(2.0, key)
