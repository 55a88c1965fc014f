"""Profile intervals, on synthetic profiles whose noise and true interval are known."""

import numpy as np
import pytest
from scipy import optimize, stats

from motes.estimators.profiles import Profile

GRID, Z, SIZE = np.linspace(-3.5, 3.5, 11), stats.norm.ppf(0.975), 6


def profile(values, heights, errors):
    """The last point stands for the fit's own estimate."""
    errors, peak = np.broadcast_to(errors, len(values)), np.array([values[-1], heights[-1]])
    converged = np.ones(len(values) - 1, bool)
    return Profile(values[:-1], heights[:-1], errors[:-1], converged, None, "a", peak)


def exponential(mean, estimate=1.0):
    """The log-likelihood of the mean of six exponential draws, less its maximum. It is skewed."""
    return -SIZE * (np.log(mean / estimate) + estimate / mean - 1)


EXACT = [
    optimize.brentq(lambda mean: exponential(mean) + Z**2 / 2, *ends) for ends in [(0.1, 1), (1, 9)]
]
VALUES = np.exp(np.append(GRID, 0) / SIZE**0.5)


def test_with_no_error_the_root_of_the_fall_is_interpolated():
    roots = np.sign(GRID) * np.sqrt(-2 * exponential(VALUES[:-1]))
    found = profile(VALUES, exponential(VALUES), 0.0).confidence_interval()
    np.testing.assert_allclose(found, np.interp([-Z, Z], roots, VALUES[:-1]), rtol=1e-12)


@pytest.mark.parametrize("error", [1e-6, 1e-3])
def test_a_small_error_changes_little(error):
    exact, noisy = (profile(VALUES, exponential(VALUES) - 5000, one) for one in (0.0, error))
    np.testing.assert_allclose(noisy.confidence_interval(), exact.confidence_interval(), rtol=0.005)


def test_smoothing_a_precise_profile_keeps_its_skew():
    exact, noisy = (profile(VALUES, exponential(VALUES), one) for one in (0.0, 0.03))
    # The interpolation is itself 1% off, and the smoother may come nearer to the true ends.
    interpolated, smoothed = (
        np.abs(np.divide(one.confidence_interval(), EXACT) - 1) for one in (exact, noisy)
    )
    assert (smoothed < interpolated + 0.005).all()


def test_the_cutoff_grows_by_the_error_in_the_place_of_the_maximum():
    values, error = np.append(GRID, 0), 1.5
    # On a symmetric grid the slope is sum(w x l) / sum(w x^2), and SE_stat is 1.
    weights = (1 - np.abs(values / (3.5 * 12 / 11)) ** 3) ** 3
    variance = error**2 * np.sum((weights * values) ** 2) / np.sum(weights * values**2) ** 2
    found = profile(values, -(values**2) / 2, error).confidence_interval()
    np.testing.assert_allclose(found, np.array([-Z, Z]) * np.sqrt(1 + variance), rtol=1e-6)


def test_a_point_with_a_large_error_counts_for_less():
    heights, errors = exponential(VALUES), np.full(12, 0.1)
    heights[7], errors[7] = heights[7] + 3, 3
    found = profile(VALUES, heights, errors).confidence_interval()
    np.testing.assert_allclose(found, EXACT, rtol=0.03)


def test_profiles_with_too_little_to_go_on():
    def interval(values, heights, errors=0.3):
        return profile(np.array(values, float), np.array(heights), errors).confidence_interval()

    assert np.isnan(interval([1, 2, 3], [np.nan, -np.inf, np.nan])).all()
    assert np.isnan(interval([1, 1], [0.0, 0.1])).all()
    assert np.isnan(interval(VALUES, np.zeros(12))).all()
    low, high = interval([-3, 3, 0], [-4.5, -4.5, 0], [0.3, np.inf, np.nan])
    assert -3 < low < -Z < Z < high < 3
    # A ridge has one end, where the true fall is the cutoff to within the error of a point.
    values = np.linspace(0, 8, 12)
    low, high = interval(values, -10 * np.exp(-values))
    assert 10 * np.exp(-low) == pytest.approx(Z**2 / 2, abs=0.3)
    assert np.isnan(high)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["default", "shifted", "mirrored", "uneven"])
def test_coverage(kind):
    random, count, error, covered = np.random.default_rng(0), 400, 1.0, []
    shift, sign = {"shifted": (-50, 1), "mirrored": (1, -1)}.get(kind, (0, 1))
    for estimate in random.gamma(SIZE, size=count) / SIZE:
        grid = random.uniform(-4, 4.5, 14) if kind == "uneven" else GRID
        # The noisy fit that centres the grid is half a standard error off.
        values = estimate * np.exp((np.append(grid, 0) + random.normal(0, 0.5)) / SIZE**0.5)
        heights = exponential(values, estimate) + random.normal(0, error, len(values))
        if kind == "uneven":
            heights[:2] = np.nan, -np.inf
        errors = error * np.sqrt(random.chisquare(19, len(values)) / 19)
        ends = [
            profile(shift + sign * values, heights, own).confidence_interval()
            for own in (errors, 0.0)
        ]
        truth = shift + sign
        covered.append([not (low > truth or high < truth) for low, high in ends])
        covered[-1].append(np.ptp(ends[0]) / (estimate * np.ptp(EXACT)))
    adjusted, unadjusted, widths = np.array(covered).T
    exact = np.diff(stats.gamma.cdf(SIZE / np.array(EXACT[::-1]), SIZE))[0]
    margin = 3 * np.sqrt(exact * (1 - exact) / count)
    assert unadjusted.mean() < exact - 3 * margin
    assert adjusted.mean() == pytest.approx(exact, abs=margin)
    # Coverage is not bought with wide or open intervals.
    assert np.nanmedian(widths) < 1.2
    assert np.isnan(widths).mean() < 0.2
