"""Counting self-avoiding walks on the square lattice, by growing them a step at a time.

Each step goes to a free neighbour, and is weighted by how many there were (Rosenbluth and
Rosenbluth 1955). The target is then uniform, and its normalising constant is the number of walks.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import distributions as dist

DIRECTIONS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
COUNTS = {10: 44_100, 20: 897_697_164}  # By exact enumeration.


class Growth(motes.FeynmanKac):
    """The state is the whole path. Rows that are yet to be filled stay at the origin."""

    length: int

    def free(self, path, t):
        neighbours = path[t - 1] + DIRECTIONS
        return ~(neighbours[:, None] == path).all(-1).any(-1)

    def initial(self):
        return dist.Dirac(jnp.zeros((self.length + 1, 2), int))

    def transition(self, path, t):
        free = self.free(path, t)
        # From a dead end any step will do, since its weight is zero.
        choice = dist.Categorical(logits=jnp.where(free | ~free.any(), 0.0, -jnp.inf))
        directions = jnp.asarray(DIRECTIONS)
        return dist.Pushforward(lambda way: path.at[t].set(path[t - 1] + directions[way]), choice)

    def log_potential(self, before, path, t):
        return jnp.log(self.free(before, t).sum())


def experiment(length, num_particles, key):
    """The number of walks of each length, their mean square extension, and the whole result."""

    def extensions(paths, weights):
        return jnp.sum(weights[:, None] * jnp.square(paths).sum(-1), 0)

    result = motes.smc(
        Growth(length), length, num_particles=num_particles, key=key, save=extensions
    )
    counts = np.exp(np.cumsum(np.asarray(result.log_increments, float)))
    return counts, np.diagonal(result.values), result


def draw(counts, extensions, result):
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.semilogy(counts, label="estimated")
    left.semilogy(list(COUNTS), list(COUNTS.values()), "o", label="enumerated")
    left.set(xlabel="steps", ylabel="walks")
    left.legend()
    steps = np.arange(1, len(counts))
    middle.loglog(steps, extensions[1:], label="self-avoiding")
    middle.loglog(steps, steps, label="free")
    middle.set(xlabel="steps", ylabel="mean square extension")
    middle.legend()
    chosen = motes.resamplers.Systematic()(jax.random.key(1), result.log_weights, 4)
    for path in result.particles[chosen]:
        right.plot(*path.T)
    right.set(aspect="equal", title="four of the walks")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="1,000,000 particles, not 100,000")
    parser.add_argument("--output", default="self_avoiding.png", help="where to put the figure")
    options = parser.parse_args()
    size = 1_000_000 if options.full else 100_000
    counts, extensions, result = experiment(20, size, jax.random.key(0))
    for steps, count in COUNTS.items():
        print(
            f"{steps} steps: {counts[steps]:,.0f} walks against {count:,}, off by "
            f"{counts[steps] / count - 1:.2%}; mean square extension {extensions[steps]:.2f}"
        )
    print(f"The last has a Monte Carlo error of {result.log_normalizer_error:.2%}")
    draw(counts, extensions, result).savefig(options.output)
    print(f"Drew {options.output}")
