"""A prior on an unconstrained scale, which is read from the support of each of its parts."""

import importlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import laws
from motes.core.constraints import Constraint, Interval, Positive
from motes.distributions import Beta, Gamma, InverseGamma, Joint, LogNormal, Uniform
from motes.distributions.base import Distribution, Scalar
from motes.distributions.composed import as_law
from motes.distributions.foreign import Foreign


class _Scale(NamedTuple):
    constrain: Callable[[PyTree], PyTree]
    unconstrain: Callable[[PyTree], PyTree]
    log_jacobian: Callable[[PyTree], Scalar]

    @classmethod
    def of(cls, constraint: Constraint) -> "_Scale":
        return cls(constraint.constrain, constraint.unconstrain, constraint.log_jacobian)


def _logarithmic() -> _Scale:
    def log_jacobian(free: Array) -> Scalar:
        # Beyond the floats the value stands still, and its density would not fall.
        limit = math.log(jnp.finfo(free.dtype).max) + 1e-3
        return jnp.sum(jnp.where(jnp.abs(free) > limit, -jnp.inf, free))

    limited = Positive().constrain
    return _Scale(limited, lambda value: jnp.log(limited(jnp.log(value))), log_jacobian)


def _between(low: Array, high: Array) -> _Scale:
    unit, width = Interval(0, 1), high - low

    def constrain(free: Array) -> Array:
        # Measured from the nearest of both ends and the middle, where floats may be finest.
        distance = width * unit.constrain(-jnp.abs(free))
        outer = jnp.where(free < 0, low + distance, high - distance)
        return jnp.where(jnp.abs(free) < 1, (low + high + width * jnp.tanh(free / 2)) / 2, outer)

    def unconstrain(value: Array) -> Array:
        edge = jnp.finfo(value.dtype).eps
        return unit.unconstrain(jnp.clip((value - low) / width, edge, 1 - edge))

    def log_jacobian(free: Array) -> Scalar:
        return unit.log_jacobian(free) + jnp.sum(jnp.broadcast_to(jnp.log(width), free.shape))

    return _Scale(constrain, unconstrain, log_jacobian)


def _from_numpyro(support: Any) -> _Scale:
    bijection = importlib.import_module("numpyro.distributions").biject_to(support)
    return _Scale(
        bijection,
        bijection.inv,
        lambda free: jnp.sum(bijection.log_abs_det_jacobian(free, bijection(free))),
    )


def _jointly(law: Joint) -> _Scale:
    scales = [_scale_of(part) for part in law.parts]

    def each(method: str, value: PyTree) -> list[PyTree]:
        pairs = zip(scales, law.structure.flatten_up_to(value), strict=True)
        return [getattr(scale, method)(piece) for scale, piece in pairs]

    return _Scale(
        lambda free: law.structure.unflatten(each("constrain", free)),
        lambda value: law.structure.unflatten(each("unconstrain", value)),
        lambda free: sum(each("log_jacobian", free), jnp.zeros(())),
    )


def _scale_of(law: Distribution) -> _Scale:
    """A law whose support is unknown keeps its own scale, and proposals off it are rejected."""
    match law:
        case Joint():
            return _jointly(law)
        case Gamma() | InverseGamma() | LogNormal():
            return _logarithmic()
        case Beta():
            return _Scale.of(Interval(0, 1))
        case Uniform():
            return _between(law.low, law.high)
        case Foreign(law=own) if (
            type(getattr(own, "support", None)).__module__.startswith("numpyro")
            and not own.support.is_discrete
        ):
            return _from_numpyro(own.support)
    return _Scale(lambda free: free, lambda value: value, lambda _: jnp.zeros(()))


@final
class Prior(eqx.Module):
    """A law to draw from and to move within."""

    law: Distribution
    transforms: bool = eqx.field(static=True)
    """If not, a position is simply a value."""

    def __init__(self, prior: Any, name: str, transforms: bool) -> None:
        self.law, self.transforms = as_law(prior, f"`{name}`"), transforms
        if not (self.law.has_sampler() and laws.is_regular(self.law)):
            raise TypeError(
                f"`{name}` needs a sampler and a density, and a part of it is a Simulator, a "
                "Density, a Pushforward or a Dirac. Use named distributions, and leave constants "
                "out of it."
            )

    def position(self, value: PyTree) -> PyTree:
        return _scale_of(self.law).unconstrain(value) if self.transforms else value

    def value(self, position: PyTree) -> PyTree:
        return _scale_of(self.law).constrain(position) if self.transforms else position

    def log_density(self, position: PyTree) -> Scalar:
        own = self.law.log_prob(self.value(position)).astype(float)
        if not self.transforms:
            return own
        volume = _scale_of(self.law).log_jacobian(position)
        # A position so far out that its value rounds to an edge of the support has no mass.
        return jnp.where((volume == -jnp.inf) | (own == jnp.inf), -jnp.inf, own + volume)
