"""Both tails of the normal, gamma and beta laws, in logarithms, with their derivatives.

The smaller tail is computed, and the other is its complement, so that each keeps its relative
precision where a probability would underflow. With y = 1 - x and λ = a y - b x, the incomplete beta
function is a continued fraction (DiDonato and Morris 1992):

    I_x(a, b) = x^a y^b / B(a, b) / (q_0 + p_1 / (q_1 + p_2 / (q_2 + ...)))
    p_m       = (a + m - 1) (a + b + m - 1) m (b - m) x² / (a + 2m - 1)²
    q_m       = m + m (b - m) x / (a + 2m - 1) + (a + m) (λ + 1 + m (2 - x)) / (a + 2m + 1)

It converges quickly for x < (a + 1) / (a + b + 2), and I_y(b, a) = 1 - I_x(a, b) serves the rest.
The incomplete gamma function is its limit as b grows with b x held fixed. JAX's own functions lose
their precision for large shapes in float32, and `betainc` has no derivative in its shapes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from motes.distributions.saddle_point import HALF_LOG_TWO_PI, deviance, log_peak, log_poisson
from motes.numerics.draws import horner

_MOST_TERMS = 1 << 16
# A shape so large that the beta law is a gamma law to rounding.
_HUGE_SHAPE = 2.0**60


class Tails(NamedTuple):
    """The logarithms of P(X <= x) and of P(X > x)."""

    lower: Array
    upper: Array

    @classmethod
    def of_one(cls, log_tail: Array, is_lower: ArrayLike) -> "Tails":
        """Both tails, from the lower one where `is_lower` and from the upper one elsewhere."""
        other = log_complement(log_tail)
        return cls(jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail))

    @classmethod
    def of_smaller(cls, lower: Array, upper: Array) -> "Tails":
        """Both tails, given an estimate of each. The smaller has the better relative precision."""
        return cls.of_one(jnp.where(lower < upper, lower, upper), lower < upper)

    def swapped(self) -> "Tails":
        return Tails(self.upper, self.lower)


def log_complement(log_p: Array) -> Array:
    """log(1 - p), which is `-inf`, with a finite derivative, if p has rounded to 1 or above."""
    is_small, is_one = log_p < -math.log(2), log_p >= 0
    small, large = jnp.where(is_small, log_p, -1), jnp.where(is_small | is_one, -1, log_p)
    value = jnp.where(is_small, jnp.log1p(-jnp.exp(small)), jnp.log(-jnp.expm1(large)))
    return jnp.where(is_one, -jnp.inf, value)


def by_forward_mode(fn: Callable[..., Array]) -> Callable[..., Array]:
    """An entrywise function with a `while_loop` in it, with derivatives of any order and mode."""

    def slope(place: int) -> Callable[..., Array]:
        def partial(*arguments: Array) -> Array:
            def of_one(value: Array) -> Array:
                return fn(*arguments[:place], value, *arguments[place + 1 :])

            return jax.jvp(of_one, (arguments[place],), (jnp.ones_like(arguments[place]),))[1]

        return by_forward_mode(partial)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = differentiable(*primals)
        terms = (
            slope(place)(*primals) * tangent
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        )
        return value, sum(terms, jnp.zeros_like(value))

    differentiable = jax.custom_jvp(fn)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _log_normal_tail(z: Array) -> Array:
    """log P(Z > z) for z >= 0. JAX's `log_ndtr` loses its derivative to rounding far out."""
    is_far = z > (20 if z.dtype == jnp.float64 else 8)
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, 20)
    fraction = far
    for depth in range(8, 0, -1):  # Laplace's continued fraction for the density over the tail.
        fraction = far + depth / fraction
    distant = -0.5 * far * far - HALF_LOG_TWO_PI - jnp.log(fraction)
    return jnp.where(is_far, distant, jnp.log(lax.erfc(near * math.sqrt(0.5)) / 2))


def normal_tails(residual: Array, scale: ArrayLike = 1) -> Tails:
    """The tails of a centred normal law. One with a scale of 0 is a point mass."""
    is_point, is_lower = scale == 0, residual < 0
    z = jnp.where(is_lower, -residual, residual) / jnp.where(is_point, 1, scale)
    is_empty = is_point | (z * z == jnp.inf)
    log_tail = jnp.where(is_empty, -jnp.inf, _log_normal_tail(jnp.where(is_empty, 0, z)))
    return Tails.of_one(log_tail, is_lower)


def normal_quantile(log_tail: Array) -> Array:
    """The z with log P(Z > z) = `log_tail`, for a tail of at most a half."""
    # Formula 26.2.23 of Abramowitz and Stegun (1964) is within 4.5e-4, and Newton's method follows.
    t = jnp.sqrt(-2 * log_tail)
    z = t - horner((0.010328, 0.802853, 2.515517), t) / horner((0.001308, 0.189269, 1.432788, 1), t)
    for _ in range(3 if z.dtype == jnp.float64 else 2):
        reached, slope = jax.jvp(_log_normal_tail, (z,), (jnp.ones_like(z),))
        z -= (reached - log_tail) / slope
    return z


class _Convergent(NamedTuple):
    """A continued fraction after m terms, in Steed's algorithm."""

    m: Array
    value: Array
    ratio: Array
    """The last denominator over the present one."""
    change: Array
    """What the last term added."""
    bound: Array
    """The size of `change`, were no p_m 0. A whole b ends the fraction, but not its derivative."""


@by_forward_mode
def _log_fraction(a: Array, b: Array, x: Array, gap: Array) -> Array:
    """The logarithm of the continued fraction, where `gap` is λ."""
    tolerance = jnp.finfo(x.dtype).eps / 8

    def terms(m: Array) -> tuple[Array, Array, Array]:
        """p_m, the same with no factor near 0, and q_m."""
        inverse = 1 / (a + (2 * m - 1))
        common = (a + (m - 1)) * inverse * ((a + b + (m - 1)) * inverse * x) * m
        q = m + m * ((b - m) * x) * inverse
        q += (a + m) / (a + (2 * m + 1)) * (gap + 1 + m * (2 - x))
        return common * ((b - m) * x), common * (jnp.maximum(jnp.abs(b - m), 1) * x), q

    def is_open(last: _Convergent) -> Array:
        return last.bound > tolerance * jnp.abs(last.value)

    def extended(last: _Convergent) -> _Convergent:
        p, size, q = terms(last.m + 1)
        ratio = 1 / (q + p * last.ratio)
        change = jnp.where(is_open(last), -p * last.ratio * ratio * last.change, 0)
        bound = jnp.where(is_open(last), jnp.abs(size * last.ratio * ratio) * last.bound, 0)
        return _Convergent(last.m + 1, last.value + change, ratio, change, bound)

    one = jnp.ones((), x.dtype)
    p, size, q = terms(one)
    is_valid = (a > 0) & (b > 0) & (x >= 0) & (x <= 1)
    first = a / (a + 1) * (gap + 1) + p / q
    last = lax.while_loop(
        lambda last: is_open(last).any() & (last.m < _MOST_TERMS),
        extended,
        _Convergent(one, first, 1 / q, p / q, jnp.where(is_valid, abs(size / q), 0)),
    )
    return jnp.where(is_open(last), jnp.nan, jnp.log(last.value))


def _tails(a: Array, b: Array, x: Array, y: Array, gap: Array, log_kernel: Array) -> Tails:
    is_lower = gap + (y - x) > 0
    sides = zip((a, b, x, gap), (b, a, y, -gap), strict=True)
    arguments = (jnp.where(is_lower, *pair).astype(log_kernel.dtype) for pair in sides)
    log_fraction = _log_fraction(*jnp.broadcast_arrays(*arguments))
    log_tail = jnp.where(log_kernel == -jnp.inf, -jnp.inf, log_kernel - log_fraction)
    return Tails.of_one(log_tail, is_lower)


def log_beta_kernel(
    a: Array, b: Array, shares: tuple[Array, Array], logs: tuple[Array, Array] | None = None
) -> Array:
    """log(x^a y^b / B(a, b)). `shares` are x and y; pass their `logs` if they may underflow."""
    (x, y), total = shares, a + b
    gap = a * y - b * x
    log_means = (None, None) if logs is None else [jnp.log(total) + log for log in logs]
    peak = log_peak(a) + log_peak(b) - log_peak(total) + jnp.log(a / total * b)
    first = deviance(a, total * x, log_means[0], gap)
    return peak - first - deviance(b, total * y, log_means[1], -gap)


def beta_tails(
    a: Array, b: Array, shares: tuple[Array, Array], logs: tuple[Array, Array] | None = None
) -> Tails:
    """The tails of a beta law at x, with the arguments of `log_beta_kernel`."""
    x, y = shares
    return _tails(a, b, x, y, a * y - b * x, log_beta_kernel(a, b, shares, logs))


def gamma_tails(shape: Array, value: Array, log_value: Array | None = None) -> Tails:
    """The tails of a gamma law of rate 1. Pass `log_value` if the value may have underflowed."""
    log_kernel = log_poisson(shape, value, log_value) + jnp.log(shape)
    huge, one = jnp.full_like(value, _HUGE_SHAPE), jnp.ones_like(value)
    return _tails(shape, huge, value / _HUGE_SHAPE, one, shape - value, log_kernel)
