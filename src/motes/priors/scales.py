"""A prior on an unconstrained scale, which is chosen from the support of each of its parts.

Kernels move a position u, whose value is θ = c(u). With p the prior density, u has the log-density

    log p(c(u)) + log |det c'(u)|

The map c is exp for a law on a half-line, the logistic function for one on an interval, and softmax
for a Dirichlet law. A law from NumPyro uses NumPyro's bijection to its support. The parts of a
Chain are mapped in order, so c' is triangular even where a support depends on an earlier part.

A vague gamma or beta law has much of its mass at values that round to an edge of the support. So
for those laws u is drawn, and its density evaluated, without forming θ. Only the likelihood sees
the rounding.
"""

import importlib
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.constraints import Constraint, Interval, Positive, Simplex
from motes.distributions import (
    Beta,
    Chain,
    Dirichlet,
    Exponential,
    Gamma,
    HalfNormal,
    InverseGamma,
    Joint,
    LogNormal,
    Normal,
    Truncated,
    Uniform,
)
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution, Scalar, all_of
from motes.distributions.composed import as_law
from motes.distributions.saddle_point import log_peak
from motes.numerics.keys import Stream, derive

# Beyond this many log-odds from its mode, a beta law's log-density is continued as a straight line,
# so that exp does not overflow.
_LINEAR_BEYOND = 60

Drawn = tuple[PyTree, Bool[Array, ""]]
"""A position, and whether it came from valid parameters."""


class Scale(NamedTuple):
    """A parameterisation of a law: the law of the position u, and the maps to and from θ."""

    constrain: Callable[[PyTree], PyTree]
    unconstrain: Callable[[PyTree], PyTree]
    draw: Callable[[PRNGKeyArray], Drawn]
    log_density: Callable[[PyTree], Scalar]


def unchanged(law: Distribution) -> Scale:
    """The identity parameterisation, in which a position is the value itself."""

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
    """The parameterisation by a change of variable, with its Jacobian."""

    def draw(key: PRNGKeyArray) -> Drawn:
        value, valid = unchanged(law).draw(key)
        return unconstrain(value), valid

    def log_density(free: Array) -> Scalar:
        log_prob, log_det = law.proper_log_prob(constrain(free)), log_jacobian(free)
        # A position so far out that its value rounds to an edge of the support has no mass.
        return jnp.where(
            (log_det == -jnp.inf) | (log_prob == jnp.inf), -jnp.inf, log_prob + log_det
        )

    return Scale(constrain, unconstrain, draw, log_density)


def constrained(law: Distribution, constraint: Constraint) -> Scale:
    return through(law, constraint.constrain, constraint.unconstrain, constraint.log_jacobian)


def _are_positive(*parameters: Array) -> Bool[Array, ""]:
    return all_of((parameter > 0) & (parameter < jnp.inf) for parameter in parameters)


def _log_gamma(shape: Array, rate: Array, power: int) -> Scale:
    """The law of the logarithm of a gamma variable, or of its inverse if `power` is -1."""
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
    """The law of the log-odds of a beta variable."""
    shapes = jnp.stack(jnp.broadcast_arrays(a, b))
    valid = _are_positive(shapes)

    def draw(key: PRNGKeyArray) -> Drawn:
        logs = jax.random.loggamma(key, jnp.where(valid, shapes, 1), dtype=shapes.dtype)
        return logs[0] - logs[1], valid

    def log_density(free: Array) -> Scalar:
        # Measured from the mode, in the odds of the rarer outcome.
        smaller_shape, shape_sum = shapes.min(0), shapes.sum(0)
        offset = jnp.where(a < b, 1, -1) * (free - jnp.log(a / b))
        capped = jnp.minimum(offset, _LINEAR_BEYOND)
        growth = jnp.log1p(smaller_shape / shape_sum * jnp.expm1(capped)) + (offset - capped)
        peak = log_peak(shapes).sum(0) - log_peak(shape_sum) + jnp.log(a / shape_sum * b)
        return jnp.sum(peak) + jnp.sum(smaller_shape * offset - shape_sum * growth)

    return Scale(Interval(0, 1).constrain, Interval(0, 1).unconstrain, draw, log_density)


def _uniform_scale(law: Uniform) -> Scale:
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


def _truncated_scale(law: Truncated) -> Scale:
    """For each entry, the log-odds between two finite ends, or the log-distance from one."""
    ends = [jnp.broadcast_to(end, law.value_shape) for end in law.value_range()]
    has_low, has_high = map(jnp.isfinite, ends)
    low, high = jnp.where(has_low, ends[0], 0), jnp.where(has_high, ends[1], 0)
    has_both, has_one = has_low & has_high, has_low ^ has_high
    width = jnp.where(has_both, high - low, 1)

    def constrain(free: Array) -> Array:
        from_low = jnp.where(has_both, free < 0, has_low)
        outer = jnp.where(has_one, jnp.exp(jnp.where(has_one, free, 0)), 0)
        distance = jnp.where(
            has_both, width * jax.nn.sigmoid(jnp.where(from_low, free, -free)), outer
        )
        return jnp.where(
            has_low | has_high, jnp.where(from_low, low + distance, high - distance), free
        )

    def unconstrain(value: Array) -> Array:
        def log_distance(gap: Array, is_end: Array) -> Array:
            # A draw may have rounded to an end.
            least = jnp.maximum(jnp.finfo(gap.dtype).eps * abs(value), jnp.finfo(gap.dtype).tiny)
            return jnp.log(jnp.where(is_end, jnp.where(gap == 0, least, gap), 1))

        above, below = log_distance(value - low, has_low), log_distance(high - value, has_high)
        return jnp.where(has_both, above - below, jnp.where(has_one, above + below, value))

    def log_jacobian(free: Array) -> Scalar:
        logistic = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return jnp.sum(jnp.where(has_both, logistic, jnp.where(has_one, free, 0)))

    return through(law, constrain, unconstrain, log_jacobian)


def _numpyro_scale(law: Adapter) -> Scale:
    numpyro, wrapped = importlib.import_module("numpyro.distributions"), law.law
    base = wrapped.base_dist if type(wrapped) is numpyro.ExpandedDistribution else wrapped

    def as_motes(kind: Callable[[Array, Array], Distribution], a: Array, b: Array) -> Scale:
        return _scale_of(kind(jnp.broadcast_to(a, wrapped.batch_shape), jnp.asarray(b)))

    if type(base) is numpyro.Gamma:
        return as_motes(Gamma, base.concentration, base.rate)
    if type(base) is numpyro.InverseGamma:
        return as_motes(InverseGamma, base.concentration, base.rate)
    if type(base) is numpyro.Beta:
        return as_motes(Beta, base.concentration1, base.concentration0)
    bijection = numpyro.biject_to(wrapped.support)
    return through(
        law,
        bijection,
        bijection.inv,
        lambda free: jnp.sum(bijection.log_abs_det_jacobian(free, bijection(free))),
    )


def _joint_scale(law: Joint) -> Scale:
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


def log_product(log_factors: Iterable[Scalar]) -> Scalar:
    """Their sum, which ignores any NaN that follows from an earlier part with no mass."""
    total = jnp.zeros(())
    for term in log_factors:
        total = jnp.where(total == -jnp.inf, -jnp.inf, total + term)
    return total


def _chain_scale(chain: Chain) -> Scale:
    def along(position_of: Callable[[int, str, Scale], PyTree]) -> tuple[dict, dict, list[Scalar]]:
        """The position, the value and the log-densities, given how each part finds its position."""
        position, value, terms = {}, {}, []
        for place, name in enumerate(chain.names):
            scale = _scale_of(chain.law_of(place, value))
            position[name] = position_of(place, name, scale)
            value[name] = scale.constrain(position[name])
            terms.append(scale.log_density(position[name]))
        return position, value, terms

    def draw(key: PRNGKeyArray) -> Drawn:
        flags = []

        def drawn(place: int, _: str, scale: Scale) -> PyTree:
            free, valid = scale.draw(derive(key, Stream.INITIAL, place))
            flags.append(valid)
            return free

        return along(drawn)[0], all_of(flags)

    return Scale(
        lambda free: along(lambda _, name, __: free[name])[1],
        lambda value: along(lambda _, name, scale: scale.unconstrain(value[name]))[0],
        draw,
        lambda free: log_product(along(lambda _, name, __: free[name])[2]),
    )


def numpyro_support(law: Distribution) -> Any:
    """The support of a law from NumPyro, or None for any other law."""
    support = getattr(law.law, "support", None) if isinstance(law, Adapter) else None
    return support if type(support).__module__.startswith("numpyro") else None


def own_scale(law: Distribution) -> Scale | None:
    """The parameterisation that the law's support calls for, or None if that is not known."""
    match law:
        case Joint():
            return _joint_scale(law)
        case Chain():
            return _chain_scale(law)
        case Gamma():
            return _log_gamma(law.shape, law.rate, 1)
        case Exponential():
            return _log_gamma(jnp.ones_like(law.rate), law.rate, 1)
        case HalfNormal():
            return constrained(law, Positive())
        case Dirichlet():
            return constrained(law, Simplex())
        case Truncated() if not law.is_whole():
            return _truncated_scale(law)
        case InverseGamma():
            return _log_gamma(law.shape, law.scale, -1)
        case LogNormal():
            logs = unchanged(Normal(law.loc, law.scale))
            return logs._replace(constrain=Positive().constrain, unconstrain=jnp.log)
        case Beta():
            return _log_odds(law.a, law.b)
        case Uniform():
            return _uniform_scale(law)
        case Adapter() if not getattr(numpyro_support(law), "is_discrete", True):
            return _numpyro_scale(law)
    return None


def _scale_of(law: Distribution) -> Scale:
    """A law whose support is unknown keeps its own scale, and proposals off it are rejected."""
    return own_scale(law) or unchanged(law)


@final
class Prior(eqx.Module):
    """A prior, in the parameterisation in which particles are drawn and moved."""

    law: Distribution
    transforms: bool = eqx.field(static=True)
    """Whether positions are unconstrained. If not, a position is the value itself."""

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
