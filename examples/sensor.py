"""Learn a sensor model from the error of the filtered mean (Jonschkowski, Rastogi and Brock 2018).

The dynamics are known, and the true states of the training series too. The sensor is not: a network
scores each pair of a state and a reading, and need not be a normalised density.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import motes
from motes import distributions as dist


class Truth(motes.Model):
    """A position, read by one sensor that saturates and one that loses the sign."""

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.9 * x, 0.45)

    def observation(self, x, step):
        return dist.Normal(jnp.stack([jnp.tanh(x), x**2 / 2]), jnp.array([0.7, 0.3]))


class Learned(Truth):
    network: eqx.nn.MLP = motes.param()

    def observation(self, x, step):
        return dist.Density(lambda y: -(self.network(jnp.append(y, x)) ** 2).sum())


def means(model, readings, key, num_particles, gradient=None):
    """The filtered means of a batch of series."""

    def one(y, key):
        algorithm = motes.ParticleFilter(num_particles)
        return motes.filter(model, y, algorithm, key=key, gradient=gradient).mean

    return jax.vmap(one)(readings, jax.random.split(key, len(readings)))


def train(model, states, readings, num_steps, key):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, num_steps))

    def loss(model, batch, key):
        estimates = means(model, readings[batch], key, 32, motes.gradients.MOP())
        return jnp.mean((estimates - states[batch]) ** 2)

    @eqx.filter_jit
    def step(model, state, key):
        choice, noise = jax.random.split(key)
        batch = jax.random.choice(choice, len(states), (16,), replace=False)
        updates, state = optimizer.update(eqx.filter_grad(loss)(model, batch, noise), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for own in jax.random.split(key, num_steps):
        model, state = step(model, state, own)
    return model


def experiment(num_steps):
    """The states of series that training never saw, and each sensor model's filtered means."""
    keys = jax.random.split(jax.random.key(0), 600)
    series = jax.vmap(lambda key: motes.simulate(Truth(), 20, key=key))(keys)
    states, readings = series.states, series.observations
    untrained = Learned(eqx.nn.MLP(3, 2, 24, 1, jnp.tanh, key=jax.random.key(1)))
    learned = train(untrained, states[:500], readings[:500], num_steps, jax.random.key(2))
    models = {"true sensor": Truth(), "learned sensor": learned, "untrained sensor": untrained}
    key = jax.random.key(3)
    return states[500:], {
        name: means(one, readings[500:], key, 500) for name, one in models.items()
    }


def errors(states, estimates):
    return {name: float(np.sqrt(np.mean((one - states) ** 2))) for name, one in estimates.items()}


def draw(states, estimates):
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(states[0], "k.", label="state")
    for name, one in estimates.items():
        axes.plot(one[0], label=name)
    axes.set(xlabel="time step", ylabel="filtered mean", xticks=range(0, 20, 5))
    figure.legend(loc="outside right center")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="3,000 steps, not 600")
    parser.add_argument("--output", default="sensor.png", help="where to put the figure")
    options = parser.parse_args()
    states, estimates = experiment(3000 if options.full else 600)
    for name, error in errors(states, estimates).items():
        print(f"{name}: root mean squared error {error:.3f} on held-out series")
    draw(states, estimates).savefig(options.output)
    print(f"Drew {options.output}")
