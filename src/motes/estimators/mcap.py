"""The Monte Carlo adjusted profile interval (Ionides, Bretó, Park, Smith and King 2017).

The profile's heights l_k at the values phi_k have Monte Carlo errors s_k. They are smoothed by
local quadratic regression, with the weights

    w_k(phi) = (1 - (|phi_k - phi| / h)^3)^3 / s_k^2,    for the points within h of phi.

About the smoothed maximum m that regression is l(phi) = c + b (phi - m) - a (phi - m)^2. Then

    SE_stat^2 = 1 / (2 a)
    SE_mc^2   = Var(b) / (4 a^2)
    delta     = z^2 (1 / 2 + a SE_mc^2) = (z^2 / 2) (1 + SE_mc^2 / SE_stat^2)

with z the normal quantile of the level. The interval holds the values at which the smoothed profile
is within delta of its maximum. With no Monte Carlo error, delta is Wilks's z^2 / 2.

The paper has dozens of points whose errors are unknown. Here a dozen come with their errors, so:

- Var(b) comes from the s_k, and is raised if the residuals are larger than they allow.
- The window is the widest that the s_k do not reject, and not a fixed share of the points. As the
  errors fall to 0 it narrows until the heights are left as they are.
- The regression is on the scale of phi, or of a power or the logarithm of |phi - p| (Box and Cox
  1964), whichever fits best. A quadratic in phi would misplace both ends of a skewed profile.
- A flat top has a near 0, where delta would have no bound. It is capped at z^2 / 2 plus z errors of
  the difference between two heights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import boxcox, chdtri, ndtri

Vector = Float[np.ndarray, " points"]
Scale = Callable[[np.ndarray], np.ndarray]

# How far beyond the values the origin of a Box-Cox scale may lie, in units of their range.
_ORIGINS = np.geomspace(0.003, 10, 80)
_POWERS = (-1 / 3, -2 / 3, -1.0)
# A window or a scale is rejected if the stated errors would leave such residuals this rarely.
_REJECTION = 0.05
# Thetas that are further than this below the cutoff do not bear on the interval.
_DEPTH = 8.0
_CANDIDATES_FOR_MAXIMUM = 101


class ProfileInterval(NamedTuple):
    low: float
    high: float
    height: float
    """The log-likelihood at which the profile is cut."""


class _Quadratic(NamedTuple):
    """A local regression, as linear maps from the heights to its coefficients."""

    c: Vector
    b: Vector
    a: Vector


def _quadratic(places: Vector, variances: Vector, centre: float, count: int) -> _Quadratic:
    """The regression about `centre`, on the `count` distinct places that are nearest to it."""
    gaps = places - centre
    bandwidth = np.sort(np.abs(np.unique(places) - centre))[count - 1] * (1 + 1 / count)
    root_weights = np.sqrt(np.clip(1 - np.abs(gaps / bandwidth) ** 3, 0, None) ** 3 / variances)
    c, b, a = (
        np.linalg.pinv(root_weights[:, None] * np.vander(gaps / bandwidth, 3, increasing=True))
        * root_weights
    )
    return _Quadratic(c, b / bandwidth, -a / bandwidth**2)


class _Smoother(NamedTuple):
    scale: Scale
    num_nearest: int
    smoothed: Vector
    misfit: float
    """The sum of the squared residuals, each in units of its own error."""
    degrees: float
    """The mean of that sum if the smoother has no bias."""


def _scale(values: Vector, heights: Vector, variances: Vector) -> Scale:
    """The scale on which one parabola fits best: that of the values, or a Box-Cox scale."""
    if len(np.unique(values)) == 3:  # Any scale fits three values exactly.
        return np.asarray
    roots, span = variances**-0.5, np.ptp(values)
    origins = np.append(values[0] - span * _ORIGINS, values[-1] + span * _ORIGINS)

    def best(power: float) -> tuple[float, Scale]:
        """The least weighted sum of squares with this power, and the scale that gives it."""
        places = boxcox(np.abs(values - origins[:, None]) / span, power)
        places = (places - places.mean(1, keepdims=True)) / places.std(1, keepdims=True)
        basis = np.linalg.qr(roots[:, None] * places[..., None] ** np.arange(3)).Q
        misfits = np.sum((roots * heights) ** 2) - np.sum(((roots * heights) @ basis) ** 2, 1)
        origin = origins[np.argmin(misfits)]
        return misfits.min(), lambda at: boxcox(np.abs(at - origin) / span, power)

    straight, logarithm, *powers = map(best, (1, 0, *_POWERS))
    # A power is one more thing to estimate, and would follow the noise unless it is needed.
    powers = [(misfit + chdtri(1, _REJECTION), scale) for misfit, scale in powers]
    return min([straight, logarithm, *powers], key=lambda pair: pair[0])[1]


def _smoother(values: Vector, heights: Vector, variances: Vector) -> _Smoother:
    """The regression with the widest window that the errors allow."""
    scale, count = _scale(values, heights, variances), len(np.unique(values))
    places = scale(values)
    while True:
        hat = np.array([_quadratic(places, variances, place, count).c for place in places])
        residual = (np.eye(len(places)) - hat) / np.sqrt(variances)[:, None]
        misfit, degrees = np.sum((residual @ heights) ** 2), np.sum(residual**2 * variances)
        if count == 3 or misfit <= chdtri(max(degrees, 1), _REJECTION):
            return _Smoother(scale, count, hat @ heights, float(misfit), float(degrees))
        count = max(3, count * 4 // 5)


def _variances(errors: Vector) -> Vector:
    """Each error is itself an estimate from a few runs, so it is averaged with the typical one."""
    typical = np.median(errors[np.isfinite(errors) & (errors > 0)]) ** 2
    variances = np.nan_to_num(errors**2, nan=typical, posinf=100 * typical)
    return (variances + typical) / 2


def _adjusted(
    values: Vector, heights: Vector, variances: Vector, z: float
) -> tuple[Vector, Vector, float]:
    """The values and heights of the smoothed profile, with its maximum among them, and delta."""
    typical = np.median(variances)
    cap = z**2 / 2 + z * np.sqrt(2 * typical)
    high = np.flatnonzero(heights > heights.max() - cap - _DEPTH)
    near = slice(high[0], high[-1] + 1)
    if len(np.unique(values[near])) < 3:
        return values, heights, cap
    near_values = values[near]
    near_heights = heights[near] - heights.max()
    variances = variances[near]
    smoother = _smoother(near_values, near_heights, variances)

    def about(value: float) -> _Quadratic:
        centre = float(smoother.scale(np.asarray(value)))
        return _quadratic(smoother.scale(near_values), variances, centre, smoother.num_nearest)

    distinct = np.unique(near_values)
    place = np.searchsorted(distinct, near_values[np.argmax(smoother.smoothed)])
    neighbours = distinct[max(place - 1, 0) : place + 2]
    candidates = np.linspace(neighbours[0], neighbours[-1], _CANDIDATES_FOR_MAXIMUM)
    # Three points leave no residual, so a maximum between them would be only a guess.
    candidates = candidates if smoother.num_nearest > 3 else distinct[place : place + 1]
    maximum = max(candidates, key=lambda value: about(value).c @ near_heights)
    top = about(maximum)
    a, excess = top.a @ near_heights, max(1, smoother.misfit / max(smoother.degrees, 1))
    delta = z**2 * (1 / 2 + excess * (top.b**2 @ variances) / (4 * a)) if a > 0 else cap
    smoothed = heights.copy()
    smoothed[near] = smoother.smoothed + heights.max()
    at = np.searchsorted(values, maximum)
    smoothed = np.insert(smoothed, at, top.c @ near_heights + heights.max())
    return np.insert(values, at, maximum), smoothed, min(delta, cap)


def _cut(values: Vector, heights: Vector, delta: float) -> ProfileInterval:
    """The outermost crossings. The root of the fall is interpolated, as suits a parabola."""
    roots, cutoff = np.sqrt(heights.max() - heights), np.sqrt(delta)
    inside = np.flatnonzero(roots < cutoff).tolist()

    def crossing(last: int, beyond: int) -> float:
        if not 0 <= beyond < len(values):
            return np.nan
        return float(np.interp(cutoff, roots[[last, beyond]], values[[last, beyond]]))

    low, high = crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)
    return ProfileInterval(low, high, float(heights.max() - delta))


def interval(values: Vector, heights: Vector, errors: Vector, level: float) -> ProfileInterval:
    """The interval from points in any order. An end that they do not reach is NaN.

    A height that is not finite is left out, and an error of NaN is taken to be a typical one.
    """
    values, heights, errors = (np.asarray(side, float) for side in (values, heights, errors))
    known = np.flatnonzero(np.isfinite(heights))
    if not known.size:
        return ProfileInterval(np.nan, np.nan, np.nan)
    order = known[np.argsort(values[known])]
    values, heights, errors = values[order], heights[order], errors[order]
    z = float(ndtri((1 + level) / 2))
    if not (np.isfinite(errors) & (errors > 0)).any():
        return _cut(values, heights, z**2 / 2)
    return _cut(*_adjusted(values, heights, _variances(errors), z))
