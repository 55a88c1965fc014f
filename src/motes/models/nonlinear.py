"""The two examples with which Gordon, Salmond and Smith (1993) introduced the bootstrap filter."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from motes import distributions as dist
from motes.core.constraints import Positive
from motes.core.model import Model, as_parameter, param
from motes.core.timeline import Step


class Growth(Model):
    """A strongly nonlinear state, observed through its square, so that its sign is in doubt.

    The two scales are standard deviations.
    """

    transition_scale: Array = param(Positive(), default=math.sqrt(10))
    observation_scale: Array = param(Positive(), default=1.0)

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(0.0, math.sqrt(2))

    def transition(self, x: Array, step: Step) -> dist.Normal:
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * step.index)
        return dist.Normal(mean, self.transition_scale)

    def observation(self, x: Array, step: Step) -> dist.Normal:
        return dist.Normal(x**2 / 20, self.observation_scale)

    def sufficient_statistics(self, x_prev: Array, x: Array, y: Array, step: Step) -> Any:
        errors = (x - self.transition(x_prev, step).loc, y - self.observation(x, step).loc)
        return errors[0] ** 2, _observed_square(errors[1])

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        scale = _root_mean(statistics[1], self.observation_scale)
        return {"transition_scale": jnp.sqrt(statistics[0]), "observation_scale": scale}


class BearingsOnly(Model):
    """A target in the plane, under random accelerations, of which only the bearing is seen.

    The state is (east, north, east velocity, north velocity). The bearing is in radians, turning
    anticlockwise from east. The observer stands at `step.inputs`, or at the origin without inputs.
    """

    acceleration_scale: Array = param(Positive(), default=0.001)
    bearing_scale: Array = param(Positive(), default=0.005)
    initial_mean: Array = eqx.field(converter=as_parameter, default=(0.0, 0.4, 0.0, -0.05))
    initial_scale: Array = eqx.field(converter=as_parameter, default=(0.5, 0.3, 0.005, 0.01))

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Array, step: Step) -> dist.Pushforward:
        def moved(acceleration: Array) -> Array:
            velocity = x[2:] + step.dt * acceleration
            return jnp.concatenate([x[:2] + step.dt * (x[2:] + velocity) / 2, velocity])

        return dist.Pushforward(moved, dist.Normal(jnp.zeros(2), self.acceleration_scale))

    def observation(self, x: Array, step: Step) -> dist.WrappedNormal:
        east, north = x[:2] if step.inputs is None else x[:2] - step.inputs
        return dist.WrappedNormal(jnp.arctan2(north, east), self.bearing_scale)

    def sufficient_statistics(self, x_prev: Array, x: Array, y: Array, step: Step) -> Any:
        """These take the bearing's noise to be well under half a turn."""
        error = (y - self.observation(x, step).loc + math.pi) % math.tau - math.pi
        return jnp.mean(((x[2:] - x_prev[2:]) / step.dt) ** 2), _observed_square(error)

    def m_step(self, statistics: Any, fixed: frozenset[str] = frozenset()) -> dict[str, Array]:
        scale = _root_mean(statistics[1], self.bearing_scale)
        return {"acceleration_scale": jnp.sqrt(statistics[0]), "bearing_scale": scale}


def _observed_square(error: Array) -> tuple[Array, Array]:
    """The square, and whether it counts."""
    return jnp.where(jnp.isnan(error), 0, error**2), ~jnp.isnan(error)


def _root_mean(observed: tuple[Array, Array], otherwise: Array) -> Array:
    squares, count = observed
    return jnp.where(count > 0, jnp.sqrt(squares / count), otherwise)
