"""Inversion sampling of a scalar law with distribution function F (Devroye 1986).

    x = inf{x: F(x) >= u},        u ~ Uniform(0, 1)

Given only F, the search first brackets all the draws by doubling. It then bisects on the ranks of
the floating-point numbers, and not on their values. So it needs no tolerance: after one halving for
each bit, it has the least float with F(x) >= u, and atoms are drawn exactly.
"""

import math
from collections.abc import Callable
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from motes.core import options
from motes.core.verbs import entry_point
from motes.distributions.base import mark_invalid
from motes.engine.status import CAUSES, Fault, ModelError, Status, fault_if
from motes.montecarlo.ratios import real_number
from motes.numerics import draws
from motes.numerics.keys import as_key
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, refuse_derivatives

_Function = Callable[[Array], ArrayLike]
# A cdf may miss 0 and 1 by this many rounding errors, as a sum of probabilities does.
_ROUNDINGS = 8
_SUPPORT = "If its formula holds on part of the line only, give that part as `low` and `high`."


@final
class _InversionStatus(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.PROPOSAL: "`quantile` gave NaN or infinity for a probability in (0, 1). " + CAUSES,
        Fault.OBSERVATION: f"`cdf` gave NaN. {_SUPPORT} {CAUSES}",
        Fault.BOUND: "`cdf` gave a value outside [0, 1]. " + _SUPPORT,
        Fault.UNFINISHED: (
            "`cdf` never reaches some of the probabilities drawn. It must rise from 0 to 1, and "
            "get there by `high`: normalise it, or raise `high`. If the law has mass beyond the "
            "largest float32, enable float64."
        ),
    }


@entry_point
def inverse_cdf(
    cdf: _Function | None = None,
    *,
    quantile: _Function | None = None,
    num_samples: int,
    key: PRNGKeyArray,
    low: ArrayLike = -math.inf,
    high: ArrayLike = math.inf,
) -> Shaped[Array, " samples"]:
    """Independent draws inf{x: F(x) >= u}, for uniform u (Devroye 1986).

    The draws are exact to the rounding of F and of u, which in float32 cuts off tails of
    probability about 1e-7. Each costs one call of `quantile`, or a call of `cdf` for each bit of a
    float. Only draws from `quantile` can be differentiated.

    Args:
        cdf: F, as a function of one number. It may jump, and its atoms are drawn exactly.
        quantile: The inverse of F, in place of `cdf`.
        num_samples: How many draws.
        key: A random key.
        low: The lower end of the support, below which `cdf` is not called. It does not truncate
            the law: F(low) is the mass of an atom there.
        high: The upper end, at which `cdf` must be 1.

    Raises:
        ModelError: If the function gives NaN, or `cdf` leaves [0, 1] or does not reach some u.
            Under `jit` or `vmap` every draw is NaN instead.
    """
    if (cdf is None) == (quantile is None):
        raise TypeError("Give either `cdf` or `quantile`, and not both.")
    count, key = options.whole_number(num_samples, "num_samples"), as_key(key)
    if quantile is not None:
        if not all(isinstance(end, float) and math.isinf(end) for end in (low, high)):
            raise TypeError("`low` and `high` serve the search of a `cdf`. Drop them.")
        values, status = _by_quantile(options.function(quantile, "quantile", "u"), count, key)
    else:
        low, high = real_number(low, "low"), real_number(high, "high")
        if (ordered := concrete(low < high)) is not None and not ordered:
            raise ValueError(f"`low` must be below `high`, but they are {low} and {high}.")
        values, status = _by_search(options.function(cdf, "cdf", "x"), count, key, low, high)
    if (ok := concrete(status.ok)) is not None and not ok:
        raise ModelError(status.message)
    return values


def _uniforms(key: PRNGKeyArray, count: int, *arguments: object) -> Float[Array, " samples"]:
    dtype = jnp.result_type(float)
    memory.require(
        4 * count * dtype.itemsize,
        f"Inverting {count:,} draws",
        "Lower `num_samples`, and call again with new keys.",
        arguments=(key, arguments),
    )
    return draws.uniform(key, (count,), dtype)


@filter_jit
def _by_quantile(quantile: _Function, count: int, key: PRNGKeyArray) -> tuple[Array, Status]:
    def invert(u: Array) -> Array:
        value = quantile(u)
        return options.scalar(value, "quantile").astype(jnp.result_type(value))

    values = jax.vmap(invert)(_uniforms(key, count, quantile))
    valid = jnp.all(jnp.isfinite(values))
    status = _InversionStatus.clean().after(fault_if(~valid, Fault.PROPOSAL), -1)
    return mark_invalid(values, valid), status


@filter_jit
def _by_search(
    cdf: _Function, count: int, key: PRNGKeyArray, low: Array, high: Array
) -> tuple[Array, Status]:
    u = _uniforms(key, count, cdf, low, high)
    limits = jnp.finfo(u.dtype)
    slack, u_min, u_max = _ROUNDINGS * limits.eps, u.min(), u.max()
    needed = jnp.minimum(u_max, 1 - slack)

    def probability(x: Array) -> Array:
        return options.scalar(cdf(x), "cdf")

    def range_fault(p: Array) -> Array:
        outside = fault_if(jnp.any((p < -slack) | (p > 1 + slack)), Fault.BOUND)
        return fault_if(jnp.any(jnp.isnan(p)), Fault.OBSERVATION, outside)

    # Many formulas overflow far out, so the search goes no further than the draws need.
    start, end = jnp.maximum(low, limits.min), jnp.minimum(high, limits.max)
    centre = jnp.clip(0, start, end)
    left = _widen(lambda x: probability(x) >= u_min, centre, -1, start)
    right = _widen(lambda x: probability(x) < needed, centre, 1, end)
    # A formula may be 0/0 at `low` itself, where only an atom makes the bisection call it.
    bottom, top = jnp.where(left == low, 0, probability(left)), probability(right)
    u = jnp.minimum(u, top)

    def bisect(_: int, carry: tuple[Array, Array, Status]) -> tuple[Array, Array, Status]:
        below, above, status = carry
        middle = (below | above) - ((below ^ above) >> 1)  # Rounded up, and free of overflow.
        p = jax.vmap(probability)(_float_at(middle))
        below, above = jnp.where(p >= u, below, middle), jnp.where(p >= u, middle, above)
        return below, above, status.after(range_fault(p), -1)

    ends = jnp.full(count, _rank_of(left) - 1), jnp.full(count, _rank_of(right))
    status = _InversionStatus.clean().after(range_fault(jnp.stack([bottom, top])), -1)
    _, above, status = lax.fori_loop(0, limits.bits, bisect, (*ends, status))
    reached = (bottom < u_min) & (top >= needed) & (low < high)
    status = status.after(fault_if(~reached, Fault.UNFINISHED), -1)
    values, _ = refuse_derivatives(
        (mark_invalid(_float_at(above), status.ok), top),
        "Draws found by searching a `cdf` have no derivative. Pass `quantile` instead.",
    )
    return values, status


def _widen(
    falls_short: Callable[[Array], Bool[Array, ""]], centre: Array, sign: int, limit: Array
) -> Array:
    """The first point, at doubling distances from `centre` up to `limit`, that is far enough."""

    def point(distance: Array) -> Array:
        return sign * jnp.minimum(sign * centre + distance, sign * limit)

    def goes_on(distance: Array) -> Array:
        return (sign * point(distance) < sign * limit) & falls_short(point(distance))

    return point(lax.while_loop(goes_on, lambda distance: 2 * distance, jnp.ones_like(centre)))


def _rank_of(x: Float[Array, "..."]) -> Int[Array, "..."]:
    """The signed rank of a float among all floats, with 0 at zero.

    Subnormal numbers get no rank. CPUs read them as 0, so an atom at 0 would be drawn as one.
    """
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    size = jnp.maximum((bits & np.iinfo(bits.dtype).max) - _num_subnormals(x.dtype), 0)
    return jnp.where(bits < 0, -size, size)


def _float_at(rank: Int[Array, "..."]) -> Float[Array, "..."]:
    """The float with this rank: the inverse of `_rank_of`."""
    dtype = np.dtype(f"float{8 * rank.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(rank) + _num_subnormals(dtype), dtype)
    return jnp.where(rank == 0, 0, jnp.where(rank < 0, -size, size))


def _num_subnormals(dtype: np.dtype) -> int:
    return 2 ** int(np.finfo(dtype).nmant) - 1
