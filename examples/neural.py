"""Learn a neural transition, and a neural proposal, in a plain optax loop over many series."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import motes
from motes import distributions as dist


class Dynamics(motes.Model):
    """Any function of the state plus noise, seen sharply."""

    drift: eqx.Module = motes.param()
    log_scale: jax.Array = motes.param()

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.drift(x), jnp.exp(self.log_scale))

    def observation(self, x, step):
        return dist.Normal(x, 0.2)


class Proposal(eqx.Module):
    """A normal law about the observation, adjusted by a network."""

    network: eqx.nn.MLP

    def __call__(self, model, x, y, step):
        shift, log_scale = self.network(jnp.stack([model.drift(x) - y, y]))
        return dist.Normal(y + shift, jnp.exp(log_scale))


def near(model, y, step):
    return dist.Normal(y, 0.2)


TRUTH = Dynamics(eqx.nn.Lambda(lambda x: 2 * jnp.sin(1.5 * x)), np.log(0.5))


def log_likelihoods(model, proposal, batch, key, size=16, gradient=None):
    """Of each series in the batch, for each of its rows. No proposal means the bootstrap."""
    guide = None if proposal is None else motes.proposals.Custom(proposal, initial=near)
    pf = motes.ParticleFilter(size, proposal=guide)

    def one(y, key):
        return motes.log_likelihood(model, y, pf, key=key, gradient=gradient) / len(y)

    return jax.vmap(one)(batch, jax.random.split(key, len(batch)))


def train(series, num_steps, key):
    first, second, key = jax.random.split(key, 3)
    model = Dynamics(eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=first), 0.0)
    both = (model, Proposal(eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=second)))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, num_steps))

    @eqx.filter_jit
    def step(both, state, batch, key):
        # The likelihood itself does not depend on the proposal. This gradient is that of the
        # filter's estimate of its logarithm, which a better proposal raises.
        def loss(both):
            return -log_likelihoods(*both, batch, key, gradient=motes.gradients.Soft(1.0)).mean()

        value, slopes = eqx.filter_value_and_grad(loss)(both)
        updates, state = optimizer.update(slopes, state)
        return eqx.apply_updates(both, updates), state, value

    state, losses = optimizer.init(eqx.filter(both, eqx.is_inexact_array)), []
    for own in jax.random.split(key, num_steps):
        choice, noise = jax.random.split(own)
        batch = jax.random.choice(choice, series, (16,), replace=False)
        both, state, value = step(both, state, batch, noise)
        losses.append(value)
    return *both, np.array(losses)


def experiment(num_steps):
    """The learned model, the losses, and mean log-likelihoods on series that training never saw."""
    keys = jax.random.split(jax.random.key(0), 500)
    series = jax.vmap(lambda key: motes.simulate(TRUTH, 30, key=key).observations)(keys)
    model, proposal, losses = train(series[:400], num_steps, jax.random.key(1))
    cases = {
        "true model, 2,000 particles": (TRUTH, None, 2000),
        "learned model and proposal, 16 particles": (model, proposal, 16),
        "learned model, bootstrap, 16 particles": (model, None, 16),
    }
    scores = {
        name: float(log_likelihoods(model, guide, series[400:], jax.random.key(2), size).mean())
        for name, (model, guide, size) in cases.items()
    }
    return model, losses, scores


def draw(model, losses):
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(losses)
    left.set(xlabel="step", ylabel="loss for each row")
    x = jnp.linspace(-3, 3, 200)
    right.plot(x, TRUTH.drift(x), label="true")
    right.plot(x, jax.vmap(model.drift)(x), "--", label="learned")
    right.set(xlabel="state", ylabel="mean of the next state")
    right.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="2,000 steps, not 150")
    parser.add_argument("--output", default="neural.png", help="where to put the figure")
    options = parser.parse_args()
    model, losses, scores = experiment(2000 if options.full else 150)
    for name, score in scores.items():
        print(f"{name}: log-likelihood {score:.3f} for each held-out row")
    draw(model, losses).savefig(options.output)
    print(f"Drew {options.output}")
