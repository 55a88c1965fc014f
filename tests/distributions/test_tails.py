"""`log_cdf` and `log_survival`, against SciPy, sums of masses and integrals of densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from motes import distributions as dist
from tests.distributions.test_scalar import REFERENCES, SETTINGS, by_logits, every_family
from tests.oracles import differences


def both(law, x):
    return jnp.stack([law.log_cdf(x), law.log_survival(x)])


def scipy_tails(law, x):
    """Each tail from the smaller of the two, where SciPy has its relative precision."""
    with np.errstate(all="ignore"):
        lower, upper = law.cdf(x), law.sf(x)
        # SciPy takes 1 - cdf for the first, and is 2% off at six deviations from a mean of 1e7.
        if law.dist.name in ("betabinom", "poisson"):
            summed = law.pmf(np.floor(x)[..., None] + np.arange(1, 20_000)).sum(-1)
            upper = np.where(upper < 1e-3, summed, upper)
        by_lower, by_upper = [np.log(lower), np.log1p(-lower)], [np.log1p(-upper), np.log(upper)]
        return np.where(lower < upper, by_lower, by_upper)


@pytest.mark.slow_but("float32-Normal", "float32-Gamma", "float32-NegativeBinomial")
@every_family
def test_both_tails_within_at_and_beyond_the_edges(family, precision):
    ours = jax.jit(lambda setting, x: both(family(*setting), x))
    for setting in SETTINGS[family]:
        law = REFERENCES[family](*setting)
        levels = [1e-9, 1e-4, 0.1, 0.45, 0.5, 0.55, 0.8, 0.999, 1 - 1e-9]
        x = np.float32([*law.ppf(levels), -1, 0, 0.5, 1, 3]).astype(float)
        expected = scipy_tails(law, x)
        got = np.asarray(ours(jnp.array(setting, float), x))
        # SciPy's probabilities underflow where ours go on.
        assert (got[expected < -700] < -700).all()
        tolerance = 5e-5 if precision == "float32" else 1e-7
        known = expected > -700
        np.testing.assert_allclose(got[known], expected[known], rtol=tolerance, atol=tolerance)
        ends = ours(jnp.array(setting, float), np.resize([-np.inf, np.inf, np.nan], len(x)))[:, :3]
        np.testing.assert_array_equal(ends, [[-np.inf, 0, np.nan], [0, -np.inf, np.nan]])


def far_tail(law, x, side):
    """The lower (0) or upper (1) tail, from the log-density alone."""
    if hasattr(law.dist, "logpmf"):
        return special.logsumexp(law.logpmf(x + np.arange(1, 2e5) if side else np.arange(x + 1)))
    sign, nudge = 2 * side - 1, 1e-6 * abs(x)
    reach = nudge / max(abs(law.logpdf(x + sign * nudge) - law.logpdf(x)), 1e-7)
    end = abs(law.support()[side] - x) / reach
    area = integrate.quad(
        lambda u: np.exp(law.logpdf(x + sign * reach * u) - law.logpdf(x)),
        0,
        end if end < 1e3 else np.inf,
    )[0]
    return law.logpdf(x) + np.log(reach * area)


@pytest.mark.slow_but("Normal-0", "Poisson-1")
@pytest.mark.parametrize(
    ("family", "setting", "x", "side"),
    [
        (dist.Normal, (1, 2), -2000, 0),
        (dist.LogNormal, (0.5, 0.25), 1e12, 1),
        (dist.HalfNormal, (2,), 100, 1),
        (dist.HalfNormal, (2,), 1e-20, 0),
        (dist.Exponential, (0.5,), 4000, 1),
        (dist.StudentT, (5, 1, 2), -1e25, 0),
        (dist.StudentT, (300, 0, 1), 200, 1),
        (dist.Gamma, (2.5, 2), 900, 1),
        (dist.Gamma, (40, 2), 1e-20, 0),
        (dist.InverseGamma, (3, 2), 2**-10, 0),
        (dist.Beta, (200, 5), 2**-12, 0),
        (dist.Beta, (2, 500), 0.875, 1),
        (dist.Poisson, (3.5,), 600, 1),
        (dist.Poisson, (5000,), 4, 0),
        (dist.Binomial, (1e4, 0.25), 20, 0),
        (by_logits, (30, -60), 20, 1),
        (dist.NegativeBinomial, (4, 2), 5000, 1),
        (dist.NegativeBinomial, (3000, 500), 4, 0),
        (dist.BetaBinomial, (400, 2, 900), 300, 1),
    ],
    ids=lambda value: getattr(value, "__name__", str(value) if value in (0, 1) else ""),
)
def test_a_far_tail_and_its_gradient_in_float32(family, setting, x, side):
    def expected(*setting):
        return far_tail(REFERENCES[family](*setting), x, side)

    fn = jax.jit(jax.value_and_grad(lambda s: both(family(*s), x)[side]))
    value, slope = fn(jnp.array(setting, float))
    assert value < -40
    assert value == pytest.approx(expected(*setting), rel=3e-6)
    skip = family in (dist.Binomial, by_logits, dist.BetaBinomial)
    for place in range(skip, len(setting)):
        step = 1e-3 * max(abs(setting[place]), 0.1) * np.eye(len(setting))[place]
        change = (expected(*setting + step) - expected(*setting - step)) / (2 * step[place])
        assert slope[place] == pytest.approx(change, rel=1e-3, abs=1e-6)


@pytest.mark.slow_but("Normal", "Beta")
@every_family
def test_gradients_of_both_tails(family, float64):
    setting = SETTINGS[family][0]
    skip = family in (dist.Binomial, by_logits, dist.BetaBinomial)
    slopes = jax.jit(jax.jacrev(lambda s, x: both(family(*s), x)))
    for x in REFERENCES[family](*setting).ppf([0.05, 0.5, 0.9]):
        got = slopes(jnp.array(setting, float), x)
        for side in (0, 1):
            if np.isfinite(scipy_tails(REFERENCES[family](*setting), x)[side]):
                expected = differences(
                    lambda *s, x=x, side=side: scipy_tails(REFERENCES[family](*s), x)[side], setting
                )
                np.testing.assert_allclose(got[side, skip:], expected[skip:], rtol=1e-5, atol=1e-7)
        assert np.isfinite(got).all()


@pytest.mark.slow
def test_second_derivatives_through_the_continued_fraction(float64):
    def expected(shape):
        return stats.gamma(shape).logsf(4.0)

    curvature = (expected(3.001) - 2 * expected(3.0) + expected(2.999)) / 1e-6
    got = jax.jit(jax.hessian(lambda shape: dist.Gamma(shape, 1.0).log_survival(4.0)))(3.0)
    assert got == pytest.approx(curvature, rel=1e-5)


@pytest.mark.slow
def test_limits_of_the_parameters():
    x = np.array([0.0, 2, 9])
    for law, reference in [
        (dist.NegativeBinomial(3.0, np.inf), stats.poisson(3)),
        (dist.StudentT(np.inf, 1, 2), stats.norm(1, 2)),
        (dist.Poisson(0.0), stats.poisson(0)),
        (dist.Binomial(5, 1.0), stats.binom(5, 1)),
        (dist.Binomial(0, 0.5), stats.binom(0, 0.5)),
    ]:
        got = jax.jit(both)(law, x)
        np.testing.assert_allclose(got, scipy_tails(reference, x), rtol=2e-5, atol=1e-6)
    assert np.isnan(both(dist.Gamma(-1.0, 1.0), x)).all()


def test_an_angle_has_no_distribution_function():
    with pytest.raises(TypeError, match="no distribution function"):
        dist.WrappedNormal(0.0, 1.0).log_cdf(0.0)
