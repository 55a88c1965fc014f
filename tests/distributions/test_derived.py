"""Truncated, censored and rounded laws, against SciPy and enumeration."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import motes
from motes import distributions as dist
from tests.oracles import assert_mean, differences, flat, replicate


def log_probs(law, values):
    return np.asarray(jax.jit(jax.vmap(law.log_prob))(jnp.asarray(values, float)))


def assert_follows(values, support, masses):
    """A chi-squared test, in which rare values are pooled."""
    assert values.dtype.kind == "i"
    assert np.isin(values, support[masses > 0]).all()
    counts, expected = (values[:, None] == support).sum(0), masses / masses.sum() * len(values)
    common = expected > 20
    if not common.all() and expected[~common].sum() > 0:
        counts = np.append(counts[common], counts[~common].sum())
        expected = np.append(expected[common], expected[~common].sum())
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.slow_but("float32-30-inf")
@pytest.mark.parametrize(
    ("low", "high"), [(-1, 2), (-np.inf, 0.5), (30, np.inf), (-41, -40), (3, 3.0009765625)]
)
def test_truncated_normal(low, high, precision):
    law, exact = dist.Truncated(dist.Normal(0.0, 1.0), low, high), stats.truncnorm(low, high)
    x = np.float32(exact.ppf([0.01, 0.3, 0.9])).astype(float)
    # A log-density of -800 is rounded by 6e-5 in float32.
    tolerance = 2e-4 if precision == "float32" else 1e-8
    np.testing.assert_allclose(log_probs(law, x), exact.logpdf(x), atol=tolerance)
    np.testing.assert_allclose(eqx.filter_jit(law.log_cdf)(x), exact.logcdf(x), atol=5 * tolerance)
    assert (log_probs(law, [low - 1, high + 1]) == -np.inf).all()
    values = np.asarray(replicate(law.sample, 20_000))
    assert low <= values.min() <= values.max() <= high
    assert stats.kstest(values.astype(float), exact.cdf).pvalue > 1e-4


REAL = {
    "gamma": (dist.Gamma, (2.5, 2.0), lambda a, b: stats.gamma(a, scale=1 / b), 0.5, 3.0),
    "far gamma": (dist.Gamma, (2.5, 2.0), lambda a, b: stats.gamma(a, scale=1 / b), 80.0, 90.0),
    "half t": (dist.StudentT, (5.0, 0.0, 2.0), stats.t, 0.0, 9.0),
    "normal": (dist.Normal, (1.0, 2.0), stats.norm, 0.0, 2.5),
}


@pytest.mark.slow_but("normal")
@pytest.mark.parametrize("name", REAL)
def test_a_truncated_law_has_the_gradients_of_its_density_and_its_mean(name):
    family, setting, reference, low, high = REAL[name]

    def law(s):
        return dist.Truncated(family(*s[2:]), s[0], s[1])

    def density(x, low, high, *setting):
        return reference(*setting).pdf(x) / -np.diff(reference(*setting).sf([low, high]))[0]

    def mean(*s):
        return integrate.quad(lambda x: x * density(x, *s), *s[:2], epsabs=1e-12)[0]

    s, x = (low, high, *setting), low + 0.5
    value, slope = jax.jit(jax.value_and_grad(lambda s: law(s).log_prob(x)))(jnp.array(s))
    assert value == pytest.approx(np.log(density(x, *s)), abs=5e-5)
    expected = differences(lambda *s: np.log(density(x, *s)), s)
    np.testing.assert_allclose(slope, expected, rtol=1e-3, atol=1e-4)
    drawn = jax.value_and_grad(lambda s, key: law(s).sample(key))
    values, slopes = replicate(lambda key: drawn(jnp.array(s), key), 10_000)
    assert_mean(values, mean(*s), error_below=0.02)
    assert_mean(slopes, differences(mean, s), error_below=0.02, slack=1e-4)


COUNTS = np.arange(-60, 400)


def conditioned(masses, low, high):
    kept = np.where((low <= COUNTS) & (high >= COUNTS), masses, 0)
    return kept / kept.sum()


def clipped(masses, low, high):
    return np.bincount(np.clip(COUNTS, low, high) - COUNTS[0], masses, len(COUNTS))


def rounded(law):
    lower, upper = (
        -np.diff(tail([COUNTS - 0.5, COUNTS + 0.5]), axis=0)[0] for tail in (law.cdf, law.sf)
    )
    return np.where(law.median() > COUNTS, -lower, upper)


# Each has a law and its masses, as functions of one parameter, and a value for that.
WHOLE = {
    "zero-truncated": (
        lambda a: dist.Truncated(dist.Poisson(a), low=1),
        lambda a: conditioned(stats.poisson(a).pmf(COUNTS), 1, np.inf),
        0.75,
    ),
    "far truncated": (
        lambda a: dist.Truncated(dist.Binomial(300, a), 99.5, 110),
        lambda a: conditioned(stats.binom(300, a).pmf(COUNTS), 100, 110),
        0.0625,
    ),
    "censored": (
        lambda a: dist.Censored(dist.NegativeBinomial(6.0, a), 4, 15),
        lambda a: clipped(stats.nbinom(a, a / (a + 6)).pmf(COUNTS), 4, 15),
        3.0,
    ),
    "rounded": (
        lambda a: dist.Rounded(dist.Normal(-1.25, a)),
        lambda a: rounded(stats.norm(-1.25, a)),
        2.0,
    ),
    "rounded from 0": (
        lambda a: dist.Rounded(dist.Normal(a, 3.0), low=0),
        lambda a: clipped(rounded(stats.norm(a, 3)), 0, 1000),
        2.0,
    ),
    "rounded gamma": (
        lambda a: dist.Rounded(dist.Gamma(a, 0.125)),
        lambda a: rounded(stats.gamma(a, scale=8)),
        0.5,
    ),
    "censored and rounded": (
        lambda a: dist.Censored(dist.Rounded(dist.Normal(a, 3.0)), -2, 5),
        lambda a: clipped(rounded(stats.norm(a, 3)), -2, 5),
        1.0,
    ),
}


@pytest.mark.slow_but("float32-rounded from 0", "float32-censored")
@pytest.mark.parametrize("name", WHOLE)
def test_whole_values_by_enumeration(name, precision, key):
    make, masses_at, a = WHOLE[name]
    masses, tolerance = masses_at(a), 5e-5 if precision == "float32" else 1e-9
    weigh = jax.jit(jax.vmap(jax.value_and_grad(lambda a, y: make(a).log_prob(y)), (None, 0)))
    got, slopes = map(np.asarray, weigh(a, COUNTS.astype(float)))
    known = masses > 1e-250
    np.testing.assert_allclose(got[known], np.log(masses[known]), rtol=tolerance, atol=tolerance)
    assert (got[~known] < -500).all()
    assert np.isfinite(slopes).all()
    expected = np.log(masses_at(a + 1e-6)[known] / masses_at(a - 1e-6)[known]) / 2e-6
    np.testing.assert_allclose(slopes[known], expected, rtol=1e-3, atol=1e-3)
    assert (np.asarray(weigh(a, COUNTS + 0.5)[0]) == -np.inf).all()

    tails = jax.jit(lambda y: (make(a).log_cdf(y), make(a).log_survival(y)))(COUNTS)
    np.testing.assert_allclose(np.exp(tails), [masses.cumsum(), 1 - masses.cumsum()], atol=5e-5)
    drawn = replicate(make(a).draw, 20_000)
    assert drawn.valid.all()
    assert_follows(np.asarray(drawn.value), COUNTS, masses)
    np.testing.assert_allclose(drawn.log_choices, got[drawn.value - COUNTS[0]], 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("loc", "scale", "y"),
    [
        (5, 2, 900),
        (5, 2, -900),
        (2e4, 3e3, 21_000),
        (2e4, 3e3, 90_000),
        (3e7, 1e6, 3.1e7),
        (3, 0.01, 3),
    ],
)
def test_a_rounded_normal_far_out_and_on_a_narrow_interval(loc, scale, y):
    def exact(loc, scale):
        x, weights = special.roots_legendre(400)
        return special.logsumexp(stats.norm(loc, scale).logpdf(y + x / 2), b=weights / 2)

    fn = jax.jit(jax.value_and_grad(lambda s: dist.Rounded(dist.Normal(*s)).log_prob(y)))
    value, slope = fn(jnp.array([loc, scale], float))
    assert value == pytest.approx(exact(loc, scale), rel=2e-6, abs=1e-6)
    h = 1e-4 * scale
    changes = [
        exact(loc + h, scale) - exact(loc - h, scale),
        exact(loc, scale + h) - exact(loc, scale - h),
    ]
    np.testing.assert_allclose(slope * scale, np.array(changes) / 2e-4, rtol=1e-3, atol=1e-4)


def test_a_rounded_normal_with_no_spread_is_certain():
    fn = jax.jit(jax.value_and_grad(lambda s, y: dist.Rounded(dist.Normal(*s), 0).log_prob(y)))
    np.testing.assert_array_equal(flat(fn(jnp.zeros(2), 0.0)), 0)
    np.testing.assert_array_equal(flat(fn(jnp.zeros(2), 1.0)), [-np.inf, 0, 0])


def test_a_censored_real_law():
    def exact(loc, scale):
        law = stats.norm(loc, scale)
        return law.logcdf(-1) + law.logpdf(0.5) + law.logsf(90)

    def log_prob(s):
        law = dist.Censored(dist.Normal(*s), low=-1.0, high=jnp.array([2.0, 2, 90, 2]))
        return law.observed_log_prob(jnp.array([-1, 0.5, 90, np.nan]))

    value, slope = jax.jit(jax.value_and_grad(log_prob))(jnp.array([0.5, 1.5]))
    assert value == pytest.approx(exact(0.5, 1.5), rel=1e-6)
    np.testing.assert_allclose(slope, differences(exact, (0.5, 1.5)), rtol=1e-4)
    law = dist.Censored(dist.Normal(0.0, 1.0), jnp.full(2, -1.0), 0.5)
    values = np.asarray(replicate(law.sample, 20_000))
    assert_mean(values == -1, stats.norm.cdf(-1), error_below=0.003)
    assert_mean((values == 0.5).all(1), stats.norm.sf(0.5) ** 2, error_below=0.003)
    assert (log_probs(law, [[-1.01, 0], [0, 0.51]]) == -np.inf).all()


def test_a_limit_is_recognised_despite_its_last_bit():
    limit = np.float32(np.log(0.05))
    law = dist.Censored(dist.Normal(0.0, 1.0), low=limit)
    got = log_probs(law, np.nextafter(limit, np.float32([-9, 9])))
    np.testing.assert_allclose(got, stats.norm.logcdf(limit), rtol=1e-5)


def test_in_a_mixture_a_limit_outweighs_a_density():
    law = dist.Mixture([dist.Censored(dist.Normal(1.0, 1.0), low=0.0), dist.Normal(0.0, 3.0)])
    expected = [stats.norm.cdf(-1), stats.norm.pdf(1) + stats.norm.pdf(2, 0, 3)]
    np.testing.assert_allclose(2 * np.exp(log_probs(law, [0, 2])), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", WHOLE)
def test_missing_entries_and_bad_parameters(name, key):
    make, masses_at, a = WHOLE[name]
    y = COUNTS[masses_at(a).argmax()]
    fn = jax.jit(jax.value_and_grad(lambda a, y: make(jnp.full(3, a)).observed_log_prob(y)))
    value, slope = fn(a, jnp.array([y, np.nan, y]))
    assert value == pytest.approx(2 * np.log(masses_at(a).max()), rel=1e-4)
    assert np.isfinite(slope)
    assert not flat(fn(a, jnp.full(3, np.nan))).any()
    assert np.isnan(fn(np.nan, jnp.array([y, np.nan, y]))[0])
    assert not jax.jit(lambda a: make(a).draw(key).valid)(np.nan)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Truncated(dist.Normal(0.0, 1.0), 2, 1),
        lambda: dist.Truncated(dist.Uniform(0.0, 1.0), low=2),
        lambda: dist.Censored(dist.Normal(0.0, 1.0), 2, 1),
        lambda: dist.Rounded(dist.Normal(0.0, 1.0), low=0.5),
    ],
)
def test_limits_that_make_no_law_show(make, key):
    density, drawn = jax.jit(lambda: (make().log_prob(2.0), make().draw(key)))()
    assert np.isnan(density)
    assert np.isnan(drawn.value) or not drawn.valid


def test_laws_that_cannot_be_derived_from():
    with pytest.raises(TypeError, match="apply Censored to each part"):
        dist.Censored(dist.Joint([dist.Normal(0, 1)]), low=0)
    with pytest.raises(TypeError, match="gives whole numbers"):
        dist.Rounded(dist.Poisson(2.0))
    with pytest.raises(TypeError, match="Apply Censored last"):
        dist.Truncated(dist.Censored(dist.Normal(0, 1), low=0), high=2)


class Assay(motes.Model):
    """A level that stays positive, and is measured down to a limit."""

    drift: jax.Array = motes.param(default=0.2)
    spread: jax.Array = motes.param(motes.Positive(), default=0.7)
    noise: jax.Array = motes.param(motes.Positive(), default=0.5)

    def initial(self, step):
        return dist.HalfNormal(1.0)

    def transition(self, x, step):
        return dist.Truncated(dist.Normal(0.6 * x + self.drift, self.spread), low=0.0)

    def observation(self, x, step):
        return dist.Censored(dist.Normal(x, self.noise), low=0.5)


@pytest.mark.slow_but("default")
@pytest.mark.parametrize("name", ["default", "MOP"])
def test_a_model_of_derived_laws_has_the_likelihood_and_gradient_of_a_grid(name):
    y = np.array([0.5, 1.3, 2.2, np.nan, 0.5, 0.5, 0.9, 1.7])
    x, width = (np.arange(800) + 0.5) / 100, 0.01

    def by_grid(drift, spread, noise):
        centres, law, total = 0.6 * x[:, None] + drift, stats.halfnorm.pdf(x) * width, 0
        moves = stats.norm.pdf(x, centres, spread) / stats.norm.sf(0, centres, spread) * width
        for value in y:
            report = stats.norm(x, noise)
            if not np.isnan(value):
                law = law * (report.cdf(0.5) if value == 0.5 else report.pdf(value))
            total, law = total + np.log(law.sum()), law / law.sum() @ moves
        return total

    def run(key):
        options = {} if name == "default" else {"gradient": motes.gradients.MOP(1.0)}
        fn = eqx.filter_value_and_grad(motes.log_likelihood)
        return jnp.stack(
            jax.tree.leaves(fn(Assay(), y, motes.ParticleFilter(1000), key=key, **options))
        )

    expected = [by_grid(0.2, 0.7, 0.5), *differences(by_grid, (0.2, 0.7, 0.5))]
    assert_mean(replicate(run, 200), expected, error_below=0.05, slack=0.01)
