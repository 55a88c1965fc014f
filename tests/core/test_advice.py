"""A newcomer's mistakes, each of which must lead to its remedy."""

import math
import re

import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests.stored.contents import Level, fit

Y = np.zeros(3)
PRICED = motes.Data(Y, inputs=np.ones((3, 2)))


def with_transition(fn):
    return type("Mine", (Level,), {"transition": fn})(1.0)


def with_mean(fn):
    return with_transition(lambda self, x, step: dist.Normal(fn(x, step), 1.0))


IN_A_METHOD = [
    (lambda x, step: np.exp(x), Y, "jnp.exp for np.exp"),
    (lambda x, step: math.exp(x), Y, "jnp.exp for np.exp"),
    (lambda x, step: x if x > 0 else 0.0, Y, "jnp.where for `if`"),
    (lambda x, step: Y[step.index], Y, "jnp.asarray(table)[step.index]"),
    (lambda x, step: [1, 2, 3][step.index], Y, "jnp.asarray(table)[step.index]"),
    (lambda x, t: jnp.sin(t), Y, "`step` has the fields `index`, `time`"),
    (lambda x, step: x + step.inputs, Y, "pass motes.Data(y, inputs=...)"),
    (lambda x, step: step.inputs["price"], PRICED, "give Data a dict as `inputs`"),
    (lambda x, step: step.price, PRICED, "`step.inputs` is like array(2,)"),
    (lambda x, step: jnp.eye(2) @ x, Y, "`x` is one particle, like array()"),
]


@pytest.mark.parametrize(("mean", "data", "remedy"), IN_A_METHOD)
def test_an_error_in_a_method_comes_with_its_remedy(mean, data, remedy, key):
    with pytest.raises((TypeError, ValueError, AttributeError), match=re.escape(remedy)):
        motes.filter(with_mean(mean), data, key=key)
    assert remedy in str(motes.check(with_mean(mean), data))


def test_a_method_with_the_wrong_arguments(key):
    with pytest.raises(TypeError, match=re.escape("def transition(self, x, step)")):
        motes.filter(with_transition(lambda self, x: dist.Normal(x, 1.0)), Y, key=key)


@pytest.mark.slow
def test_check_finds_a_draw_from_numpy():
    random = np.random.default_rng(0)
    report = motes.check(with_mean(lambda x, step: x + random.normal()), Y)
    assert "frozen" in [problem.kind for problem in report.problems]
    assert motes.check(Level(1.0), Y).ok


@pytest.mark.slow
def test_a_result_or_another_argument_in_the_wrong_place(key):
    with pytest.raises(TypeError, match=r"Pass its `\.model`"):
        motes.filter(fit(), Y, key=key)
    with pytest.raises(TypeError, match="The model is the first"):
        motes.filter(Y, Level(1.0), key=key)
    with pytest.raises(TypeError, match=r"Pass that result's `\.state`"):
        motes.forecast(Level(1.0), motes.filter(Level(1.0), Y, motes.KalmanFilter()), 2, key=key)
    with pytest.raises(TypeError, match=re.escape("posterior(model, prior, data)")):
        motes.posterior(Level(1.0), Y, {"variance": dist.Gamma(1.0, 1.0)}, key=key)
