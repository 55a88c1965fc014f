"""A prior on an unconstrained scale, which is read from the support of each of its parts.

A vague gamma or beta law has much of its mass at values that round to an edge of the support. So
those are drawn and weighed on the unconstrained scale. Only the likelihood sees the rounding.
"""

import importlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.constraints import Interval, Positive
from motes.distributions import Beta, Gamma, InverseGamma, Joint, LogNormal, Normal, Uniform
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution, Scalar, all_of
from motes.distributions.composed import as_law
from motes.distributions.saddle_point import log_peak
from motes.numerics.keys import Stream, derive

_LINEAR_BEYOND = 60

Drawn = tuple[PyTree, Bool[Array, ""]]
"""A position, and whether it came from valid parameters."""


class Scale(NamedTuple):
    """A law of positions, and their map to values."""

    constrain: Callable[[PyTree], PyTree]
    unconstrain: Callable[[PyTree], PyTree]
    draw: Callable[[PRNGKeyArray], Drawn]
    log_density: Callable[[PyTree], Scalar]


def unchanged(law: Distribution) -> Scale:
    """A position is simply a value."""

    def draw(key: PRNGKeyArray) -> Drawn:
        value, valid, _, _ = law.draw(key)
        return value, valid & laws.is_valid(value)

    return Scale(lambda free: free, lambda value: value, draw, law.proper_log_prob)


def through(
    law: Distribution,
    constrain: Callable[[Array], Array],
    unconstrain: Callable[[Array], Array],
    log_jacobian: Callable[[Array], Scalar],
) -> Scale:
    """Positions by a change of variable."""

    def draw(key: PRNGKeyArray) -> Drawn:
        value, valid = unchanged(law).draw(key)
        return unconstrain(value), valid

    def log_density(free: Array) -> Scalar:
        own, volume = law.proper_log_prob(constrain(free)), log_jacobian(free)
        # A position so far out that its value rounds to an edge of the support has no mass.
        return jnp.where((volume == -jnp.inf) | (own == jnp.inf), -jnp.inf, own + volume)

    return Scale(constrain, unconstrain, draw, log_density)


def _are_positive(*parameters: Array) -> Bool[Array, ""]:
    return all_of((one > 0) & (one < jnp.inf) for one in parameters)


def _log_gamma(shape: Array, rate: Array, power: int) -> Scale:
    """Of a gamma variable to the power of 1 or -1."""
    shape, rate = jnp.broadcast_arrays(shape, rate)
    valid = _are_positive(shape, rate)

    def draw(key: PRNGKeyArray) -> Drawn:
        standard = jax.random.loggamma(key, jnp.where(valid, shape, 1), dtype=shape.dtype)
        return power * (standard - jnp.log(rate)), valid

    def log_density(free: Array) -> Scalar:
        # Measured from the mode, so that large shapes do not cancel.
        offset = power * free - jnp.log(shape / rate)
        peak = jnp.sum(log_peak(shape) + jnp.log(shape))
        return peak + jnp.sum(shape * (offset - jnp.expm1(offset)))

    return Scale(Positive().constrain, jnp.log, draw, log_density)


def _log_odds(a: Array, b: Array) -> Scale:
    """Of a beta variable."""
    shapes = jnp.stack(jnp.broadcast_arrays(a, b))
    valid = _are_positive(shapes)

    def draw(key: PRNGKeyArray) -> Drawn:
        logs = jax.random.loggamma(key, jnp.where(valid, shapes, 1), dtype=shapes.dtype)
        return logs[0] - logs[1], valid

    def log_density(free: Array) -> Scalar:
        # Measured from the mode, in the odds of the rarer outcome.
        least, both = shapes.min(0), shapes.sum(0)
        offset = jnp.where(a < b, 1, -1) * (free - jnp.log(a / b))
        near = jnp.minimum(offset, _LINEAR_BEYOND)
        growth = jnp.log1p(least / both * jnp.expm1(near)) + (offset - near)
        peak = log_peak(shapes).sum(0) - log_peak(both) + jnp.log(a / both * b)
        return jnp.sum(peak) + jnp.sum(least * offset - both * growth)

    return Scale(Interval(0, 1).constrain, Interval(0, 1).unconstrain, draw, log_density)


def _between(law: Uniform) -> Scale:
    low, high = law.low, law.high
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

    return through(law, constrain, unconstrain, log_jacobian)


def _from_numpyro(law: Adapter) -> Scale:
    numpyro, own = importlib.import_module("numpyro.distributions"), law.law
    base = own.base_dist if type(own) is numpyro.ExpandedDistribution else own

    def ours(kind: Callable[[Array, Array], Distribution], a: Array, b: Array) -> Scale:
        return _scale_of(kind(jnp.broadcast_to(a, own.batch_shape), jnp.asarray(b)))

    if type(base) is numpyro.Gamma:
        return ours(Gamma, base.concentration, base.rate)
    if type(base) is numpyro.InverseGamma:
        return ours(InverseGamma, base.concentration, base.rate)
    if type(base) is numpyro.Beta:
        return ours(Beta, base.concentration1, base.concentration0)
    bijection = numpyro.biject_to(own.support)
    return through(
        law,
        bijection,
        bijection.inv,
        lambda free: jnp.sum(bijection.log_abs_det_jacobian(free, bijection(free))),
    )


def _jointly(law: Joint) -> Scale:
    scales, structure = [_scale_of(part) for part in law.parts], law.structure

    def each(method: str, free: PyTree) -> list[PyTree]:
        pairs = zip(scales, structure.flatten_up_to(free), strict=True)
        return [getattr(scale, method)(piece) for scale, piece in pairs]

    def draw(key: PRNGKeyArray) -> Drawn:
        drawn = [scale.draw(derive(key, Stream.INITIAL, i)) for i, scale in enumerate(scales)]
        return structure.unflatten(free for free, _ in drawn), all_of(valid for _, valid in drawn)

    return Scale(
        lambda free: structure.unflatten(each("constrain", free)),
        lambda value: structure.unflatten(each("unconstrain", value)),
        draw,
        lambda free: sum(each("log_density", free), jnp.zeros(())),
    )


def numpyro_support(law: Distribution) -> Any:
    """What a law from NumPyro says of its support; None for any other."""
    support = getattr(law.law, "support", None) if isinstance(law, Adapter) else None
    return support if type(support).__module__.startswith("numpyro") else None


def own_scale(law: Distribution) -> Scale | None:
    """The scale that the law's support calls for, if that is known."""
    match law:
        case Joint():
            return _jointly(law)
        case Gamma():
            return _log_gamma(law.shape, law.rate, 1)
        case InverseGamma():
            return _log_gamma(law.shape, law.scale, -1)
        case LogNormal():
            logs = unchanged(Normal(law.loc, law.scale))
            return logs._replace(constrain=Positive().constrain, unconstrain=jnp.log)
        case Beta():
            return _log_odds(law.a, law.b)
        case Uniform():
            return _between(law)
        case Adapter() if not getattr(numpyro_support(law), "is_discrete", True):
            return _from_numpyro(law)
    return None


def _scale_of(law: Distribution) -> Scale:
    """A law whose support is unknown keeps its own scale, and proposals off it are rejected."""
    return own_scale(law) or unchanged(law)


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

    def _scale(self) -> Scale:
        return _scale_of(self.law) if self.transforms else unchanged(self.law)

    def draw(self, key: PRNGKeyArray) -> Drawn:
        return self._scale().draw(key)

    def value(self, position: PyTree) -> PyTree:
        return self._scale().constrain(position)

    def evaluated(self, position: PyTree) -> tuple[PyTree, PyTree]:
        """The position and its value, for a likelihood to use."""
        if all(map(operator.is_, *map(jax.tree.leaves, (position, self.value(position))))):
            return position, position
        # XLA would copy the proposal and each map into all their uses, and compile for minutes.
        position = lax.optimization_barrier(position)
        return position, lax.optimization_barrier(self.value(position))

    def log_density(self, position: PyTree) -> Scalar:
        return self._scale().log_density(position).astype(float)
