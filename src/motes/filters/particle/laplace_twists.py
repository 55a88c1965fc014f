"""Twists from the Laplace approximation of the whole path (Vihola, Helske and Franks 2020).

The backward pass of gaussian/paths.py gives the terms b'δ - δ'A δ / 2 of the path's log-density
from x_t on, about the mode m_t. So

    log ψ_t(x) = b'(x - m_t) - (x - m_t)'A (x - m_t) / 2

Two further Newton steps average log g's derivatives over the approximation, which moves the twists
from the path's mode towards its mean. With a linear transition and a concave log g the path has one
mode. If log g is also nearly quadratic over the approximation, a regression on particles would find
about the same twists. With κ the third derivative of log g in units of the standard deviation, the
cubic term that a twist misses adds about κ^2 / 6 to the variance of a row's log-weights.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.weights import Cloud
from motes.filters.gaussian.laplace import normal_start
from motes.filters.particle.twists import Twist
from motes.gaussian.normal import Gaussian, flatten
from motes.gaussian.paths import Path, PathProblem, Stages, rows_of
from motes.gaussian.reading import RefusalError
from motes.numerics.factors import Factor, rounding
from motes.runtime.tracing import select

_AVERAGED_STEPS = 2
# Concavity is tested at these many standard deviations from the mode, and at these fractions of the
# way to the path with no noise, about which a second mode often mirrors the first.
_DEVIATIONS = np.array([-32, -16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16, 32.0])
_FRACTIONS = np.linspace(0, 3, len(_DEVIATIONS))
_SLACK = 0.01
# Not an array, of which JAX may keep a float32 copy after a change to float64.
_THIRD_DIFFERENCE = (-0.5, 1.0, 0.0, -1.0, 0.5)
# Above this mean of κ^2 / 6, refitting lowered the variance by half or more on Poisson counts.
_LARGEST_SKEW = 0.005


def _problem(model: Model, timeline: Timeline, cloud: Cloud) -> PathProblem:
    mean, variance = cloud.moments()
    start = Gaussian(mean, Factor(jnp.eye(len(flatten(mean))), flatten(variance)))
    if timeline.resumes is None:
        with contextlib.suppress(RefusalError):
            start = normal_start(model, timeline)
    return PathProblem(model, rows_of(timeline), start).still()


def may_suffice(model: Model, timeline: Timeline, cloud: Cloud) -> bool:
    """Whether the transition is linear, which the program shows without any values."""
    return _problem(model, timeline, cloud).is_linear()


def twists(
    model: Model, timeline: Timeline, cloud: Cloud
) -> tuple[Twist, Bool[Array, ""], Bool[Array, ""]]:
    """The twists; whether they were found; and whether, besides, they need no refitting."""
    problem = _problem(model, timeline, cloud)
    path, _, is_found = problem.searched()

    def averaged(state: tuple[Path, Stages], step_size: Array) -> tuple[tuple[Path, Stages], None]:
        path = problem.forwards(*state, step_size)
        return (path, problem.backwards(path, factors=state[1].factors())), None

    state = path, problem.backwards(path, jnp.array(False))
    nearer, _ = lax.scan(averaged, state, jnp.ones(_AVERAGED_STEPS))
    path, stages = select(jnp.isfinite(nearer[1].expected_gain()), nearer, state)
    twist = Twist(path.states, jnp.ones_like(path.states), stages.rows.slope, stages.rows.curvature)
    is_found &= jnp.isfinite(stages.expected_gain())
    return twist, is_found, is_found & _is_nearly_normal(problem, path, stages)


def _is_nearly_normal(problem: PathProblem, path: Path, stages: Stages) -> Bool[Array, ""]:
    """Whether, along some lines through each row's mode, log g is concave and has little skew."""

    def along(x: Array, direction: Array, steps: Array, row: Row) -> tuple[Array, Array]:
        values = jax.vmap(problem.log_g, (0, None))(x + steps[:, None] * direction, row)
        share = (steps[1:-1] - steps[:-2]) / (steps[2:] - steps[:-2])
        chords = (1 - share) * values[:-2] + share * values[2:]
        is_convex = chords - values[1:-1] > _SLACK + rounding(values.dtype, 64) * abs(chords)
        return ~is_convex.any(), jnp.sum(
            values[abs(_DEVIATIONS) <= 2] * jnp.array(_THIRD_DIFFERENCE)
        )

    def of_row(x: Array, plain: Array, factor: Factor, row: Row) -> tuple[Array, Array]:
        directions = jnp.vstack([factor.columns().T, plain - x])
        steps = jnp.asarray(np.vstack([*[_DEVIATIONS] * len(x), _FRACTIONS]), x.dtype)
        is_concave, kappa = jax.vmap(along, (None, 0, 0, None))(x, directions, steps, row)
        return is_concave.all(), jnp.sum(kappa[:-1] ** 2) / 6

    plain = problem.without_noise().states
    is_concave, skews = jax.vmap(of_row)(path.states, plain, stages.factors(), problem.rows)
    return is_concave.all() & (skews.mean() < _LARGEST_SKEW)
