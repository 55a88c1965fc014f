"""A small filter on a network, differentiated under `vmap`, against each series taken bare."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import motes
from motes import distributions as dist
from motes.gradients import OptimalTransport, Soft, minibatch
from motes.runtime.tracing import without_repeats

COUNT, LENGTH = 5, 6


class Network(motes.Model):
    drift: eqx.nn.Linear = motes.param()
    decoder: eqx.nn.MLP = motes.param()

    def initial(self, step):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.drift(x), 0.5)

    def observation(self, x, step):
        # A negative input is an error unless the row is missing, and an input of 0 is a collapse.
        return dist.LogNormal(self.decoder(x) * step.inputs, jnp.sqrt(step.inputs) + 1e-30)


class Guide(eqx.Module):
    net: eqx.nn.Linear

    def __call__(self, model, x, y, step):
        return dist.Normal(model.drift(x) + self.net(jnp.log(y) * step.inputs), 0.4)


def networks():
    keys = jax.random.split(jax.random.key(1), 3)
    decoder = eqx.nn.MLP(2, 2, 250, 1, jnp.tanh, key=keys[1])
    return Network(eqx.nn.Linear(2, 2, key=keys[0]), decoder), Guide(
        eqx.nn.Linear(2, 2, key=keys[2])
    )


def series():
    """One is whole, one has gaps, one lacks a column, one collapses and one meets an error."""
    y, inputs = (
        np.random.default_rng(0).lognormal(size=(COUNT, LENGTH, 2)),
        np.ones((COUNT, LENGTH)),
    )
    y[1, 2] = y[1, 0] = y[2, :, 0] = np.nan
    inputs[3, 4], inputs[4, 2], inputs[1, [0, 2]] = 0, -1, -1
    return jnp.asarray(y), jnp.asarray(inputs), jax.random.split(jax.random.key(2), COUNT)


def first_guide(model, y, step):
    return dist.Normal(jnp.log(y) / 2, 0.8)


def value(both, y, inputs, key, kind, gradient):
    proposal = {
        "bootstrap": None,
        "custom": motes.proposals.Custom(both[1]),
        "custom initial": motes.proposals.Custom(both[1], first_guide),
    }[kind]
    algorithm, data = motes.ParticleFilter(4, proposal=proposal), motes.Data(y, inputs=inputs)
    return motes.log_likelihood(both[0], data, algorithm, key=key, gradient=gradient)


@pytest.mark.parametrize(
    ("kind", "gradient"),
    [
        ("custom", Soft(1.0)),
        pytest.param("custom initial", Soft(0.5), marks=pytest.mark.slow),
        pytest.param("bootstrap", OptimalTransport(), marks=pytest.mark.slow),
    ],
)
def test_a_minibatch_has_the_sum_of_its_series_gradients(kind, gradient, monkeypatch):
    both, (y, inputs, keys), taken = networks(), series(), []

    def spy(*arguments, real=minibatch.linearized):
        taken.append(found := real(*arguments))
        return found

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def total(both, weights):
        values = jax.vmap(lambda *one: value(both, *one, kind, gradient))(y, inputs, keys)
        return jnp.sum(jnp.where(weights == 0, 0, weights * values)), values

    monkeypatch.setattr(minibatch, "linearized", spy)
    found, values = total(both, jnp.array([1.0, 2, 3, 4, 0]))
    assert taken
    assert None not in taken
    assert values[3] == -jnp.inf
    assert jnp.isnan(values[4])

    # A bare call takes each run's own score.
    bare = eqx.filter_value_and_grad(value)
    each = [bare(both, y[i], inputs[i], keys[i], kind, gradient) for i in range(3)]
    np.testing.assert_allclose(values[:3], [one for one, _ in each], rtol=1e-5)
    expected = sum((i + 1) * ravel_pytree(one)[0] for i, (_, one) in enumerate(each))
    np.testing.assert_allclose(ravel_pytree(found)[0], expected, rtol=2e-3, atol=2e-3)

    spoilt, _ = total(both, jnp.ones(COUNT))
    assert jnp.isnan(spoilt[0].drift.weight).all()


@pytest.mark.slow
def test_a_branch_on_a_parameter_is_differentiated_in_a_batch_of_models():
    class Switching(Network):
        def transition(self, x, step):
            is_up = self.drift.bias[0] > 100
            return dist.Normal(jax.lax.cond(is_up, jnp.negative, jnp.sin, self.drift(x)), 0.5)

    (model, guide), (y, inputs, keys) = networks(), series()

    def one(bias):
        own = Switching(eqx.tree_at(lambda layer: layer.bias, model.drift, bias), model.decoder)
        return eqx.filter_grad(value)((own, guide), y[0], inputs[0], keys[0], "custom", Soft())

    biases = jnp.array([[0.1, 0.2], [0.3, -0.2]])
    with pytest.warns(RuntimeWarning):
        found, expected = eqx.filter_vmap(one)(biases), one(biases[1])
    np.testing.assert_allclose(found[0].drift.bias[1], expected[0].drift.bias, rtol=1e-3)


def test_only_what_is_repeated_is_dropped():
    def twice(x):
        return without_repeats(lambda: (jnp.sin(x) * 2.0, jnp.sin(x) * 2.0, jnp.sin(x) * 3.0))

    names = [equation.primitive.name for equation in jax.make_jaxpr(twice)(1.0).eqns]
    assert names == ["sin", "mul", "mul"]
    np.testing.assert_allclose(twice(1.0), np.sin(1) * np.array([2, 2, 3]), rtol=1e-6)
