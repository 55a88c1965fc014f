"""Special functions as polynomials, which run on whole vectors and fuse with the model.

A uniform argument goes to the C library, and so does any lane for which a polynomial gives NaN
to say that it does not apply. As in XLA on a CPU, a subnormal number counts as zero.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from motes.native import coefficients, ranges
from motes.native.graph import Node, apply, constant, library, where

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")
# The Bernoulli numbers B_2, B_4, ..., for Stirling's series.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10


def _by_width(x: Node, single: int, double: int) -> int:
    return single if x.dtype == np.float32 else double


def _integers(x: Node) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


def _horner(highest_first: Sequence[float], x: Node) -> Node:
    value = constant(highest_first[0], x.dtype)
    for coefficient in highest_first[1:]:
        value = value * x + coefficient
    return value


def _series(term: Callable[[int], float], count: int, x: Node) -> Node:
    """The sum of term(k) x^k, for k below `count`."""
    return _horner([term(k) for k in reversed(range(count))], x)


def _with_sign(size: Node, x: Node) -> Node:
    sign = x.view(_integers(x)) & np.iinfo(_integers(x)).min
    return (size.view(_integers(x)) | sign).view(x.dtype)


def _pieces(number: Fraction, bits: int, count: int) -> list[float]:
    """Terms that sum to the number. All but the last are short, so their multiples are exact."""
    found = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        found.append(float(round(number / unit) * unit))
        number -= Fraction(found[-1])
    return [*found, float(number)]


def _reduced(x: Node, pieces: Sequence[float]) -> tuple[Node, Node]:
    """r and k with x = r + k sum(pieces) (Cody and Waite 1980). Only k's low bits are meant."""
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x * (1 / sum(pieces)) + shifter
    for piece in pieces:
        x = x + (shifted - shifter) * -piece
    return x, shifted.view(_integers(x))


def _expm1_near_zero(r: Node) -> Node:
    return _series(lambda k: 1 / math.factorial(k + 2), _by_width(r, 6, 12), r) * (r * r) + r


def exp(x: Node) -> Node:
    """exp(x) = 2^k exp(r), with |r| <= log(2) / 2."""
    info = np.finfo(x.dtype)
    r, k = _reduced(x, _pieces(_LOG_2, _by_width(x, 15, 40), 2))
    near = _series(lambda k: 1 / math.factorial(k), _by_width(x, 8, 14), r)
    found = (near.view(k.dtype) + (k << info.nmant)).view(x.dtype)
    low, high = (np.nextafter(np.log(edge), x.dtype.type(0)) for edge in (info.tiny, info.max))
    return where(x <= high, where(x < low, 0, found), x + math.inf)


def expm1(x: Node) -> Node:
    return where(abs(x) < 0.35, _expm1_near_zero(x), exp(x) - 1)


def _log_of_normal(x: Node) -> Node:
    """log(x) = k log(2) + 2 atanh(s), where x = 2^k (1 + f) and s = f / (2 + f)."""
    bits, digits = x.view(_integers(x)), np.finfo(x.dtype).nmant
    k = (bits - x.dtype.type(math.sqrt(0.5)).view(bits.dtype)) >> digits
    f = (bits - (k << digits)).view(x.dtype) - 1
    s = f / (f + 2)
    rest = _series(lambda k: 2 / (2 * k + 3), _by_width(x, 4, 10), s * s) * (s * s)
    return k.astype(np.int32).astype(x.dtype) * float(_LOG_2) + (s * (rest - f) + f)


def _log_with_edges(x: Node, ordinary: Node) -> Node:
    if (known := ranges.of(x)) and known[0] > np.finfo(x.dtype).tiny:
        return ordinary
    edge = where(x.equals(0), -math.inf, where(x < 0, math.nan, x))
    return where((x >= np.finfo(x.dtype).tiny) & (x < math.inf), ordinary, edge)


def _remembered_exp(x: Node) -> Node:
    found = _or_library("exp", exp, x)
    found.region.known["exponent", found] = x
    return found


def log(x: Node) -> Node:
    """As in XLA, log(exp(x)) is x."""
    if (exponent := x.region.known.get(("exponent", x))) is not None:
        return exponent
    return _log_with_edges(x, _log_of_normal(x) if x.lanes else library("log", x))


def log1p(x: Node) -> Node:
    rounded = x + 1
    return _log_with_edges(rounded, _log_of_normal(rounded) + (x - (rounded - 1)) / rounded)


def tanh(x: Node) -> Node:
    t = expm1(2 * abs(x))
    return _with_sign(where(abs(x) > 20, 1, t / (t + 2)), x)


def _sine(quarter_turns: int, x: Node) -> Node:
    """sin(x + quarter_turns pi / 2), for |x| below 1e5."""
    r, k = _reduced(x.astype(np.float64), _pieces(_HALF_PI, 33, 3))
    r, k = r.astype(x.dtype), k.astype(np.int32) + quarter_turns
    count, square = _by_width(x, 5, 8), r * r
    sine = _series(lambda k: -((-1) ** k) / math.factorial(2 * k + 3), count, square)
    cosine = _series(lambda k: (-1) ** k / math.factorial(2 * k), count + 1, square)
    found = where((k & 1).equals(0), sine * (square * r) + r, cosine)
    return where(abs(x) < 1e5, where((k & 2).equals(0), found, -found), math.nan)


def atan2(y: Node, x: Node) -> Node:
    """By symmetry, from the series for a ratio of at most tan(pi / 8)."""
    low, high = apply("min", abs(x), abs(y)), apply("max", abs(x), abs(y))
    is_steep = low > (math.sqrt(2) - 1) * high
    t = where(is_steep, low - high, low) / where(is_steep, low + high, high)
    rest = _series(lambda k: -((-1) ** k) / (2 * k + 3), _by_width(x, 9, 20), t * t)
    angle = rest * (t * t * t) + t + where(is_steep, constant(math.pi / 4, x.dtype), 0)
    angle = where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = _with_sign(where(x < 0, math.pi - angle, angle), y)
    return where(high < np.finfo(x.dtype).max / 2, angle, math.nan)


def power(x: Node, y: Node) -> Node:
    """In float32, for x >= 0. The error of exp(y log x) grows with y log x, so it takes float64."""
    y = y.astype(x.dtype)
    found = exp(y.astype(np.float64) * log(x.astype(np.float64))).astype(x.dtype)
    return where(x.view(np.int32) >= 0, found, math.nan)


def lgamma(x: Node) -> Node:
    """Stirling's series at z = x + 10, less log(x (x + 1) ... (x + 9)), for positive x."""
    wide = x.astype(np.float64)
    is_small = wide < _SHIFT
    product = math.prod((wide + k for k in range(1, _SHIFT)), start=wide)
    z = where(is_small, wide + _SHIFT, wide)
    inverse, count = 1 / z, _by_width(x, 4, 8)
    rest = _series(lambda k: _BERNOULLI[k] / (2 * k + 2) / (2 * k + 1), count, inverse * inverse)
    found = (z - 0.5) * (_log_of_normal(z) - 1) + (
        rest * inverse + math.log(2 * math.pi / math.e) / 2
    )
    found = found - where(is_small, _log_of_normal(product), 0)
    if x.dtype == np.float64:  # Make up for the rounding of z, by the slope there.
        found = found + where(is_small, (wide - (z - _SHIFT)) * _log_of_normal(z), 0)
    found = found.astype(x.dtype)
    found = where(x.equals(1) | x.equals(2), 0, found)
    return where((x >= np.finfo(x.dtype).tiny) & (x < math.inf), found, math.nan)


def digamma(x: Node) -> Node:
    """The derivative of the same series, and by reflection for x <= 0."""
    wide = x.astype(np.float64)
    z = where(wide > 0, wide, 1 - wide)
    product, slope = z + 1, constant(1, z.dtype)
    for k in range(2, _SHIFT):
        product, slope = product * (z + k), slope * (z + k) + product
    skipped = 1 / z + slope / product  # The first term may be far the largest, so it stands alone.
    is_small = z < _SHIFT
    z = where(is_small, z + _SHIFT, z)
    inverse = 1 / z
    rest = _series(lambda k: _BERNOULLI[k] / (2 * k + 2), _by_width(x, 4, 8), inverse * inverse)
    found = log(z) - (rest * inverse + 0.5) * inverse - where(is_small, skipped, 0)
    fraction = wide - apply("rint", wide)
    at_pole = where(wide.equals(0), 1 / wide, math.nan)
    reflected = where(fraction.equals(0), at_pole, math.pi / library("tan", math.pi * fraction))
    return (found - where(wide <= 0, reflected, 0)).astype(x.dtype)


def erfc(x: Node) -> Node:
    size = apply("min", abs(x), 29)
    t = 3 / (size + 3)
    scaled = coefficients.SCALED_SINGLE if x.dtype == np.float32 else coefficients.SCALED_DOUBLE
    # The square of the leading half of the digits is exact.
    leading = (size.view(_integers(x)) & -(1 << _by_width(x, 12, 27))).view(x.dtype)
    bell = exp(-leading * leading) * exp((leading - size) * (leading + size))
    found = bell * (t * _horner(scaled, t - 35 / 64))
    return where(x < 0, 2 - found, found)


def erf(x: Node) -> Node:
    def term(k: int) -> float:
        return 2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1)

    near = x * _series(term, _by_width(x, 10, 18), x * x)
    return where(abs(x) < 0.9, near, _with_sign(1 - erfc(abs(x)), x))


def erf_inv(x: Node) -> Node:
    w = -_log_of_normal((1 - x) * (1 + x))
    central = coefficients.INVERSE_SINGLE if x.dtype == np.float32 else coefficients.INVERSE_DOUBLE
    tail = _horner(coefficients.INVERSE_TAIL, apply("sqrt", w) - 4.3)
    tail = where(abs(x) < 1, tail, where(abs(x).equals(1), constant(math.inf, x.dtype), math.nan))
    return x * where((w < 6.25) & (abs(x) < 1), _horner(central, w - 3.125), tail)


def _or_library(name: str, fn: Callable[..., Node], *args: Node) -> Node:
    return fn(*args) if any(arg.lanes for arg in args) else library(name, *args)


def _mended_by_library(name: str, fn: Callable[..., Node], *args: Node) -> Node:
    args = tuple(arg.astype(args[0].dtype) for arg in args)
    if not any(arg.lanes for arg in args) or (name == "pow" and args[0].dtype == np.float64):
        return library(name, *args)
    found = fn(*args)
    return where(found.differs(found), library(name, *args), found)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{fn.__name__: partial(_or_library, fn.__name__, fn) for fn in (expm1, log1p)},
    **{fn.__name__: partial(_or_library, fn.__name__, fn) for fn in (tanh, erf, erfc)},
    "sin": partial(_mended_by_library, "sin", partial(_sine, 0)),
    "cos": partial(_mended_by_library, "cos", partial(_sine, 1)),
    "tan": partial(_mended_by_library, "tan", lambda x: _sine(0, x) / _sine(1, x)),
    "atan": partial(_mended_by_library, "atan", lambda x: atan2(x, constant(1, x.dtype))),
    "atan2": partial(_mended_by_library, "atan2", atan2),
    "pow": partial(_mended_by_library, "pow", power),
    "lgamma": partial(_mended_by_library, "lgamma", lgamma),
    "exp2": lambda x: FUNCTIONS["exp"](x * float(_LOG_2)),
    "logistic": lambda x: 1 / (1 + FUNCTIONS["exp"](-x)),
    "exp": _remembered_exp,
    "log": log,
    "digamma": digamma,
    "erf_inv": erf_inv,
}
