"""A training step of variational SMC on recurrent models, against the same step in plain JAX."""

import argparse
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import motes
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from motes import distributions as dist

NUM_PARTICLES, BATCH, LENGTH, OBSERVED, LATENT = 4, 32, 50, 8, 8
OPTIMIZER = optax.adam(1e-3)


def normal(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A mean and a scale, from a network's outputs."""
    mean, raw = jnp.split(outputs, 2)
    return mean, jax.nn.softplus(raw) + 0.01


class NoisyGRU(motes.Model):
    """The state is that of a GRU, with noise added to it."""

    cell: eqx.nn.GRUCell = motes.param()
    decoder: eqx.nn.MLP = motes.param()

    def __init__(self, width: int, key: jax.Array) -> None:
        first, second = jax.random.split(key)
        self.cell = eqx.nn.GRUCell(1, width, key=first)
        self.decoder = eqx.nn.MLP(width, 2 * OBSERVED, width, 1, jnp.tanh, key=second)

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.cell.hidden_size), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.cell(jnp.ones(1), x), 0.3)

    def observation(self, x, step):
        return dist.Normal(*normal(self.decoder(x)))


class GRUProposal(eqx.Module):
    net: eqx.nn.MLP

    def __init__(self, width: int, key: jax.Array) -> None:
        self.net = eqx.nn.MLP(width + OBSERVED, 2 * width, width, 1, jnp.tanh, key=key)

    def __call__(self, model, x, y, step):
        return dist.Normal(*normal(self.net(jnp.concatenate([x, y]))))


def gru_move(model: NoisyGRU, proposal: GRUProposal, key, x, y) -> tuple:
    mean, scale = normal(proposal.net(jnp.concatenate([x, y])))
    new = mean + scale * jax.random.normal(key, mean.shape)
    log_f = norm.logpdf(new, model.cell(jnp.ones(1), x), 0.3).sum()
    log_g = norm.logpdf(y, *normal(model.decoder(new))).sum()
    return new, log_f + log_g - norm.logpdf(new, mean, scale).sum()


class VRNN(motes.Model):
    """A GRU that is driven by a latent vector (Chung et al. 2015)."""

    cell: eqx.nn.GRUCell = motes.param()
    prior: eqx.nn.Linear = motes.param()
    decoder: eqx.nn.MLP = motes.param()

    def __init__(self, width: int, key: jax.Array) -> None:
        keys = jax.random.split(key, 3)
        self.cell = eqx.nn.GRUCell(LATENT, width, key=keys[0])
        self.prior = eqx.nn.Linear(width, 2 * LATENT, key=keys[1])
        self.decoder = eqx.nn.MLP(width + LATENT, 2 * OBSERVED, width, 1, jnp.tanh, key=keys[2])

    def initial(self, step):
        hidden = dist.Dirac(jnp.zeros(self.cell.hidden_size))
        return dist.Joint((hidden, dist.Normal(jnp.zeros(LATENT), 1.0)))

    def transition(self, x, step):
        h = self.cell(x[1], x[0])
        return dist.Joint((dist.Dirac(h), dist.Normal(*normal(self.prior(h)))))

    def observation(self, x, step):
        return dist.Normal(*normal(self.decoder(jnp.concatenate(x))))


class VRNNProposal(eqx.Module):
    net: eqx.nn.MLP

    def __init__(self, width: int, key: jax.Array) -> None:
        self.net = eqx.nn.MLP(width + OBSERVED, 2 * LATENT, width, 1, jnp.tanh, key=key)

    def __call__(self, model, x, y, step):
        h = model.cell(x[1], x[0])
        latent = dist.Normal(*normal(self.net(jnp.concatenate([h, y]))))
        return dist.Joint((dist.Dirac(h), latent))


def vrnn_move(model: VRNN, proposal: VRNNProposal, key, x, y) -> tuple:
    h = model.cell(x[1], x[0])
    mean, scale = normal(proposal.net(jnp.concatenate([h, y])))
    z = mean + scale * jax.random.normal(key, mean.shape)
    log_f = norm.logpdf(z, *normal(model.prior(h))).sum()
    log_g = norm.logpdf(y, *normal(model.decoder(jnp.concatenate([h, z])))).sum()
    return (h, z), log_f + log_g - norm.logpdf(z, mean, scale).sum()


def by_hand(move: Callable, model, proposal, ys: jax.Array, key: jax.Array) -> jax.Array:
    """The filter as one would write it for this model alone, with systematic resampling."""

    def step(x, item):
        key, y = item
        keys = jax.random.split(key, NUM_PARTICLES + 1)
        x, log_w = jax.vmap(lambda key, x: move(model, proposal, key, x, y))(keys[1:], x)
        points = (jnp.arange(NUM_PARTICLES) + jax.random.uniform(keys[0])) / NUM_PARTICLES
        cumulative = jnp.cumsum(jax.nn.softmax(jax.lax.stop_gradient(log_w)))
        ancestors = jnp.sum(cumulative[:-1] < points[:, None], 1)
        increment = jax.nn.logsumexp(log_w) - jnp.log(NUM_PARTICLES)
        return jax.tree.map(lambda leaf: leaf[ancestors], x), increment

    first, rest = jax.random.split(key)
    x = jax.vmap(model.initial(None).sample)(jax.random.split(first, NUM_PARTICLES))
    return jax.lax.scan(step, x, (jax.random.split(rest, len(ys)), ys))[1].sum()


def by_motes(model, proposal, ys: jax.Array, key: jax.Array, **options) -> jax.Array:
    algorithm = motes.ParticleFilter(
        NUM_PARTICLES, proposal=motes.proposals.Custom(proposal), **options
    )
    data, gradient = motes.Data(ys, start=0.0), motes.gradients.Soft(1.0)
    return motes.log_likelihood(model, data, algorithm, key=key, gradient=gradient)


def trainer(log_likelihood: Callable, networks: tuple, series: jax.Array) -> Callable:
    """One step of Adam on a minibatch, which returns the bound before the step."""

    def loss(networks: tuple, series: jax.Array, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(series))
        return -jax.vmap(functools.partial(log_likelihood, *networks))(series, keys).mean()

    @eqx.filter_jit
    def step(networks: tuple, state: optax.OptState, series: jax.Array, key: jax.Array) -> tuple:
        value, slope = eqx.filter_value_and_grad(loss)(networks, series, key)
        updates, state = OPTIMIZER.update(slope, state)
        return -value, eqx.apply_updates(networks, updates), state

    state = OPTIMIZER.init(eqx.filter(networks, eqx.is_inexact_array))
    return lambda seed: step(networks, state, series, jax.random.key(seed))


MODELS = {
    "Noisy GRU": (NoisyGRU, GRUProposal, gru_move),
    "VRNN": (VRNN, VRNNProposal, vrnn_move),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[32, 128])
    widths = parser.parse_args().widths
    print(describe_machine())
    keys = jax.random.split(jax.random.key(0), 3)
    series = jax.random.normal(keys[0], (BATCH, LENGTH, OBSERVED))
    rows, ratios = [["model", "width", "filter", "ms", "ratio", "first call, s", "bound"]], []
    for name, (model, proposal, move) in MODELS.items():
        for width in widths:
            networks = model(width, keys[1]), proposal(width, keys[2])
            filters = {
                "plain JAX": functools.partial(by_hand, move),
                "motes, `ess_threshold=1`": functools.partial(by_motes, ess_threshold=1),
                "motes, default": by_motes,
            }
            steps = {label: trainer(one, networks, series) for label, one in filters.items()}
            first = {label: seconds(step) for label, step in steps.items()}
            timers = {label: functools.partial(seconds, step) for label, step in steps.items()}
            times = interleave(timers, 31)
            for label, step in steps.items():
                ratios.append(times[label] / times["plain JAX"])
                bound = np.mean([step(seed)[0] for seed in range(10)])
                figures = f"{times[label] * 1e3:.1f}", f"{ratios[-1]:.2f}", f"{first[label]:.1f}"
                rows.append([name, width, label, *figures, f"{bound:.1f}"])
    print_table(f"{BATCH} series of {LENGTH} rows, with {NUM_PARTICLES} particles", rows)
    print()
    print_verdict(
        f"a step takes up to {max(ratios):.2f} times as long, against 1.3", max(ratios) <= 1.3
    )


if __name__ == "__main__":
    main()
