"""Two chances near 1e-12 for a walk that drifts down: that it ends high, and that it gets high.

Each is estimated by three methods, and compared with its formula (Rubinstein and Kroese 2016).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import motes
from motes import distributions as dist

UP = 0.3
STEPS, HIGH = 100, 28  # The tail: after so many steps, it is at least so high.
TOP, BOTTOM = 32, -3  # The ruin problem: it reaches the top before the bottom.


def one_step(x, up):
    return dist.Mixture([dist.Dirac(x + 1), dist.Dirac(x - 1)], probs=jnp.array([up, 1 - up]))


class Walk(motes.rare.Process):
    has_barriers: bool
    pushed_up: float | None = None
    """The chance of a step up under the proposal, if there is one."""

    def initial(self):
        return dist.Dirac(0)

    def transition(self, x, t):
        return one_step(x, UP)

    def proposal(self, x, t):
        return None if self.pushed_up is None else one_step(x, self.pushed_up)

    def stopped(self, x, t):
        return (x >= TOP) | (x <= BOTTOM) if self.has_barriers else None


def methods(size):
    """For each event and method, a function of a key."""

    def tilting(has_barriers, goal, up, is_pushed, num_steps):
        # This tilt turns the chance of a step up into `up`.
        theta = np.log(up / (1 - up) * (1 - UP) / UP) / 2
        walk = Walk(has_barriers, up if is_pushed else None)
        return lambda key: motes.rare.tilting(
            walk,
            lambda x: x >= goal,
            lambda x, t: theta * x,
            num_steps=num_steps,
            num_particles=size,
            key=key,
        )

    def splitting(has_barriers, score, goal, num_steps):
        return lambda key: motes.rare.splitting(
            Walk(has_barriers), score, goal, num_steps=num_steps, num_particles=size, key=key
        )

    def prospect(x, t):
        """0 in the event, and otherwise Chernoff's bound on the log-chance of the steps needed."""
        left = STEPS - t
        need = jnp.clip((HIGH - x + left) / 2 / jnp.maximum(left, 1), UP, 1)
        rate = jax.scipy.special.rel_entr(jnp.array([need, 1 - need]), jnp.array([UP, 1 - UP]))
        bound = jnp.where(x + left < HIGH, -jnp.inf, -left * rate.sum() - 1)
        return jnp.where(x - left >= HIGH, 0.0, bound)

    on_course = (1 + HIGH / STEPS) / 2
    return {
        ("tail", "tilted weights"): tilting(False, HIGH, on_course, False, STEPS),
        ("tail", "tilted steps"): tilting(False, HIGH, on_course, True, STEPS),
        ("tail", "splitting"): splitting(False, prospect, 0, STEPS),
        ("ruin", "tilted weights"): tilting(True, TOP, 1 - UP, False, None),
        ("ruin", "tilted steps"): tilting(True, TOP, 1 - UP, True, None),
        ("ruin", "splitting"): splitting(True, lambda x, t: x, TOP, None),
    }


def exact(event):
    if event == "tail":
        return stats.binom.sf((STEPS + HIGH) / 2 - 1, STEPS, UP)
    odds = (1 - UP) / UP
    return (odds**-BOTTOM - 1) / (odds ** (TOP - BOTTOM) - 1)


def experiment(num_particles, runs):
    """For each event and method, each run's estimate over the truth, and its own relative error."""
    keys, found = jax.random.split(jax.random.key(0), runs), {}
    for (event, method), estimate in methods(num_particles).items():
        results = jax.lax.map(estimate, keys)
        found[event, method] = results.probability / exact(event), results.relative_error
    return found


def draw(found):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(0.9, 1.1, color="0.9")
    axes.axvline(1, color="black", linewidth=0.8)
    for (event, method), (ratios, _) in found.items():
        axes.plot(ratios, [f"{event}: {method}"] * len(ratios), "o", fillstyle="none")
    axes.set(xlabel="estimate over the true probability (shaded: within 10%)")
    axes.invert_yaxis()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="100,000 particles, not 10,000")
    parser.add_argument("--output", default="rare_walk.png", help="where to put the figure")
    options = parser.parse_args()
    found = experiment(100_000 if options.full else 10_000, 10)
    for (event, method), (ratios, errors) in found.items():
        print(
            f"{event} ({exact(event):.3e}) by {method}: {ratios.min():.3f} to {ratios.max():.3f} "
            f"of the truth; spread {ratios.std(ddof=1):.3f}, reported as {errors.mean():.3f}"
        )
    draw(found).savefig(options.output)
    print(f"Drew {options.output}")
