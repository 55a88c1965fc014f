from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.core.parameters import Space, checked, parameters
from tests.models import Autoregression, Chain, Vector, series, variant
from tests.oracles import flat


class Noise(eqx.Module):
    scale: jax.Array = motes.param(motes.Positive())
    floor: jax.Array = eqx.field(default_factory=lambda: jnp.array(0.1))


class Nested(Autoregression):
    noise: Noise = eqx.field(default_factory=lambda: Noise(2))
    net: eqx.nn.MLP | None = motes.param(default=None)


def test_python_numbers_become_strong_float_arrays(precision):
    model = Autoregression(0, 1, np.float64(2))
    for leaf in jax.tree.leaves((model, Chain(means=[0, 1]))):
        assert (leaf.dtype, leaf.weak_type) == (precision, False)


def test_nested_parameters_are_found_and_constants_are_not(key):
    model = Nested(net=eqx.nn.MLP(1, 1, 3, 0, key=key))
    names = ["rho", "tau", "sigma", "noise.scale", "net.layers[0].weight", "net.layers[0].bias"]
    assert [one.name for one in parameters(model)] == names
    space = Space(model, fixed=["net", "tau"])
    moved = space.at(space.origin() + 1)
    assert moved.noise.scale == pytest.approx(2 * np.e)
    assert eqx.tree_equal(
        (moved.net, moved.tau, moved.noise.floor), (model.net, model.tau, model.noise.floor)
    )


def test_the_origin_is_the_model():
    for model in (Vector(), Chain()):
        space = Space(model)
        np.testing.assert_allclose(flat(space.at(space.origin())), flat(model), atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Autoregression(rho=2), "`rho` must be strictly between -1 and 1, but is 2"),
        (lambda: Autoregression(tau=-1e-9), "`tau` must be positive"),
        (lambda: Chain(means=[0, np.nan]), "`means` must be finite"),
        (lambda: Chain(moves=[[0.5, 0.6], [0.5, 0.5]]), "`moves` must be probabilities"),
        (lambda: Vector(q=[[1, 2], [2, 1]]), "`q` must be a symmetric positive definite"),
        (lambda: Vector(q=[1, 2]), r"`q` must be .* but has shape \(2,\)"),
        (lambda: Nested(noise=Noise(-1)), "`noise.scale` must be positive"),
        (lambda: eqx.tree_at(lambda m: m.tau, Autoregression(), -1), "`tau` must be positive"),
    ],
)
def test_every_verb_refuses_a_bad_value_by_name(build, message, key):
    for verb in (motes.simulate, motes.filter, motes.log_likelihood, motes.fit):
        with pytest.raises(ValueError, match=message):
            verb(build(), series(), key=key)


def test_a_bare_gradient_refuses_a_bad_value(key):
    with pytest.raises(ValueError, match="`tau` must be positive"):
        jax.grad(motes.log_likelihood)(Autoregression(tau=-1), series(), key=key)


@pytest.mark.slow
def test_constants_and_networks_pass_through_plain_jit_and_grad(key):
    class Mixed(Nested):
        shape: tuple[int, ...] = (2,)
        size: int | None = 2
        kind: Literal["plain", "other"] = "plain"
        spread: float = 1
        link: Callable = jnp.tanh

        def initial(self, step):
            mean = self.link(self.net(jnp.ones(self.size if self.kind == "plain" else 1)))
            return dist.Normal(mean.reshape(self.shape), self.spread)

    model = Mixed(net=eqx.nn.MLP(2, 2, 3, 1, jnp.sin, key=key))
    score = jax.jit(jax.grad(motes.log_likelihood))(model, np.ones((3, 2)), motes.KalmanFilter())
    assert score.size == 2
    assert np.all(flat(score.net) != 0)


def test_a_new_default_keeps_a_parameter_and_its_constraint():
    class Calmer(Autoregression):
        rho: float = 0.5

    assert parameters(Calmer()) == parameters(Autoregression())
    assert "rho=Array(0.5" in repr(Calmer())
    with pytest.raises(TypeError, match="annotate it"):
        variant(rho=0.5)


def test_mistakes_in_declaring_a_model(key):
    with pytest.raises(TypeError, match=r"motes.Positive\(\)"):
        motes.param(motes.Positive)
    with pytest.raises(TypeError, match=r"equinox\.Module"):
        type("Mixed", (type("Plain", (), {"a": motes.param()}), Autoregression), {})
    with pytest.raises(TypeError, match="the class Autoregression"):
        motes.filter(Autoregression, [1.0], key=key)


class Cell(eqx.Module):
    weight: jax.Array
    gain: jax.Array = 2.0
    dt: float = 0.1


class Networked(Autoregression):
    parts: dict = motes.param(default=None)


def test_the_settings_and_statistics_of_a_module_are_constants(key):
    parts = {
        "attention": eqx.nn.MultiheadAttention(1, 2, key=key),
        "cell": Cell(jnp.ones(2)),
        "dropout": eqx.nn.Dropout(0.3),
        "norm": eqx.nn.BatchNorm(2, "batch", mode="ema"),
        "plain": 1.5,
    }
    expected = [
        *(f"['attention'].{name}_proj.weight" for name in ("query", "key", "value", "output")),
        *("['cell'].weight", "['cell'].gain", "['norm'].weight", "['norm'].bias", "['plain']"),
    ]

    def assert_found(model):
        names = [one.name.removeprefix("parts") for one in parameters(checked(model))]
        assert names[3:] == expected

    assert_found(model := Networked(parts=parts))
    # Plain `jit` traces Python floats too.
    numbers, rest = eqx.partition(model, eqx.is_inexact_array_like)
    jax.jit(lambda numbers: assert_found(eqx.combine(numbers, rest)))(numbers)
    attention = checked(model).parts["attention"]
    assert eqx.filter_eval_shape(attention, *[jnp.ones((3, 2))] * 3).shape == (3, 2)
