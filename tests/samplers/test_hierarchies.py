"""Priors whose parts read each other, posteriors of panels, and the pilot that starts chains."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import optimize, special, stats

import motes
from motes import distributions as dist
from motes.priors.parameterisation import Parameterisation
from motes.samplers import PMMH, SMC2, ParticleGibbs
from tests import models, oracles
from tests.samplers.conjugate import assert_near

KALMAN = motes.KalmanFilter()


class Shifted(models.Autoregression):
    mu: jax.Array = motes.param(default=0.0)

    def observation(self, x, step):
        return dist.Normal(self.mu + x, self.sigma)


LEVELS = [2.5, -0.5, 1.0, 3.0, 0.0]
SERIES = [mu + models.series(14 + 2 * k, gaps=(k,), seed=k) for k, mu in enumerate(LEVELS)]
PANEL = motes.Panel(dict(zip("abcde", SERIES, strict=True)), per_series="mu")
HIERARCHY = dist.Chain(
    centre=dist.Normal(0, 2),
    spread=dist.LogNormal(0, 0.5),
    mu=lambda earlier: dist.Normal(earlier["centre"], earlier["spread"]),
)


def quadratic(y):
    """The mean and the variance of the normal law in proportion to a series' likelihood of mu."""
    left, middle, right = (oracles.autoregression(y - mu).llf for mu in (-1, 0, 1))
    variance = -1 / (left - 2 * middle + right)
    return (right - left) / 2 * variance, variance


def exact():
    """Posterior means and standard deviations. Given the spread, all the rest is normal."""
    estimates, variances = np.transpose([quadratic(y) for y in SERIES])
    logs, rows = np.linspace(-4, 3, 400), []
    for spread in np.exp(logs):
        prior = 4 + np.diag([0, *[spread**2] * 5])
        marginal = prior[1:, 1:] + np.diag(variances)
        gain = prior[:, 1:] @ np.linalg.inv(marginal)
        mean = np.r_[gain @ estimates, spread]
        square = np.r_[np.diag(prior - gain @ prior[1:]), 0] + mean**2
        rows.append([stats.multivariate_normal.logpdf(estimates, cov=marginal), *mean, *square])
    rows = np.array(rows)
    mean, square = np.split(special.softmax(rows[:, 0] - 2 * logs**2) @ rows[:, 1:], 2)
    names = ["centre", *"abcde", "spread"]
    return (dict(zip(names, x, strict=True)) for x in (mean, np.sqrt(square - mean**2)))


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize(
    ("algorithm", "method", "name"),
    [
        (KALMAN, None, "PMMH"),
        (None, PMMH(2000), "Particle MALA with"),
        (motes.ParticleFilter(48), PMMH(4000, correlation=0.8, paths=True), "PMMH"),
    ],
    ids=["kalman", "default", "correlated"],
)
def test_a_hierarchical_panel_has_its_exact_posterior(algorithm, method, name, key, tmp_path):
    result = motes.posterior(Shifted(), HIERARCHY, PANEL, algorithm, key=key, method=method)
    by_series = {label: result.series(label).samples["mu"] for label in PANEL.labels}
    assert_near(result.samples | by_series, *exact())
    assert result.method.startswith(name)
    with pytest.raises(ValueError, match=r"`.series\(label\)`"):
        result.forecast(1, key=key)

    motes.save(tmp_path / "panel.motes", result)
    one = motes.load(tmp_path / "panel.motes").series("b")
    mu = next(exact())["b"]
    last = oracles.autoregression(SERIES[1] - mu).filtered_state[0, -1]
    ahead = one.forecast(1, key=key, num_samples=20_000).observations
    assert float(ahead.mean()) == pytest.approx(mu + 0.8 * last, abs=0.08)
    assert one.paths is None or one.paths.shape == (4, 4000, 16)


@pytest.mark.slow
def test_the_chains_start_in_the_posterior_when_the_hyperprior_is_centred_elsewhere(key):
    """The prior's centre lies 12 of the series' spreads from theirs. There is no warm-up."""
    prior = dist.Chain(centre=dist.Normal(-5, 5), mu=lambda e: dist.Normal(e["centre"], 0.5))
    estimates, variances = np.transpose([quadratic(y) for y in SERIES])
    precision = 1 / 25 + np.sum(1 / (variances + 0.25))
    mean = (-5 / 25 + np.sum(estimates / (variances + 0.25))) / precision
    method = PMMH(1, 64, num_warmup=0)
    with warnings.catch_warnings(action="ignore", category=motes.MonteCarloWarning):
        first = motes.posterior(Shifted(), prior, PANEL, KALMAN, key=key, method=method).samples
    assert float(first["centre"].mean()) == pytest.approx(mean, abs=0.5 / precision**0.5)
    assert 0.6 < first["centre"].std() * precision**0.5 < 1.5


@pytest.mark.slow
def test_the_pilots_choices_hold_when_a_run_is_resumed(key, tmp_path):
    def run(count, **options):
        return motes.posterior(
            Shifted(), HIERARCHY, PANEL, method=PMMH(count, num_warmup=30), **options
        )

    whole, first = run(40, key=key), run(20, key=key, checkpoint=tmp_path / "run.motes")
    second, again = run(20, state=first.state), run(20, key=key, checkpoint=tmp_path / "run.motes")
    joined = np.concatenate([first.samples["mu"], second.samples["mu"]], 1)
    np.testing.assert_allclose(joined, whole.samples["mu"], atol=1e-4)
    np.testing.assert_array_equal(again.samples["mu"], first.samples["mu"])
    assert second.method == first.method


@pytest.mark.slow
def test_a_panel_is_sampled_under_jit_and_vmap(key):
    def run(key):
        method = PMMH(500, 2, move=motes.mcmc.MALA())
        pf = motes.ParticleFilter(160)
        return motes.posterior(Shifted(), HIERARCHY, PANEL, pf, key=key, method=method).samples

    samples = oracles.replicate(run, 8)
    assert_near(
        samples | dict(zip("abcde", np.moveaxis(samples["mu"], -1, 0), strict=True)), *exact()
    )


JOINT = dist.Chain(
    centre=dist.Normal(0, 1),
    sigma=lambda earlier: dist.Normal(earlier["centre"], 0.7),
    tau=lambda earlier: dist.Uniform(0, 2 * earlier["sigma"]),
    ratio=dist.Uniform(0, 2),
    rho=lambda earlier: dist.Dirac(earlier["ratio"] - 0.5),
)


def joint_draws(count=400_000):
    """Each law is cut to its parameter's constraint, and `rho` below 1 holds `ratio` below 1.5."""
    random = np.random.default_rng(0)
    centre = random.normal(size=count)
    sigma = stats.truncnorm.rvs(-centre / 0.7, np.inf, centre, 0.7, random_state=random)
    ratio = random.uniform(0, 1.5, count)
    tau = random.uniform(0, 2 * sigma)
    return {"centre": centre, "sigma": sigma, "tau": tau, "ratio": ratio, "rho": ratio - 0.5}


def test_a_joint_prior_draws_from_its_own_density(key):
    prior, truth = Parameterisation(models.Autoregression(), JOINT, True), joint_draws()
    means, spreads = ({name: fn(x) for name, x in truth.items()} for fn in (np.mean, np.std))
    drawn = oracles.replicate(lambda key: prior.values(prior.draw(key)[0]), 20_000)
    assert_near(drawn, means, spreads, within=0.04)
    chains = motes.mcmc.sample(
        lambda u: prior.log_density(u), prior.origin(), key=key, num_samples=10_000, thin=4
    )
    assert_near(jax.vmap(jax.vmap(prior.values))(chains.samples), means, spreads, within=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [PMMH(6000), SMC2(4000), ParticleGibbs(4000, thin=4)], ids=["PMMH", "SMC2", "Gibbs"]
)
def test_each_sampler_takes_a_joint_prior(method, key):
    y, truth = np.array([0.9, -0.4]), joint_draws()
    state = truth["tau"] ** 2 / (1 - truth["rho"] ** 2)
    variance, covariance = state + truth["sigma"] ** 2, truth["rho"] * state
    mean, rest = covariance / variance * y[0], variance - covariance**2 / variance
    weights = stats.norm.pdf(y[0], 0, np.sqrt(variance)) * stats.norm.pdf(y[1], mean, np.sqrt(rest))
    means = {name: np.average(x, weights=weights) for name, x in truth.items()}
    spreads = {n: np.average((x - means[n]) ** 2, weights=weights) ** 0.5 for n, x in truth.items()}
    result = motes.posterior(models.Autoregression(), JOINT, y, KALMAN, key=key, method=method)
    assert_near(result.samples, means, spreads)
    if isinstance(method, SMC2):
        assert float(result.log_evidence) == pytest.approx(np.log(weights.mean()), abs=0.05)


@pytest.mark.slow
def test_tempering_takes_a_chain(key):
    estimates, variances = np.transpose([quadratic(y) for y in SERIES])
    parts = dict(zip(HIERARCHY.names, HIERARCHY.parts, strict=True))
    parts["mu"] = lambda earlier: dist.Normal(jnp.full(5, earlier["centre"]), earlier["spread"])
    errors = dist.Normal(estimates, np.sqrt(variances))
    samples = motes.temper(dist.Chain(**parts), lambda x: errors.log_prob(x["mu"]), key=key).samples
    assert_near(
        samples | dict(zip("abcde", np.moveaxis(samples["mu"], -1, 0), strict=True)), *exact()
    )


def test_a_prior_gives_the_posterior_mode():
    y, prior = models.series(), {"sigma": dist.Gamma(20, 10), "tau": dist.Normal(1, 0.2)}

    def log_prior(tau, sigma):
        return stats.gamma.logpdf(sigma, 20, scale=0.1) + stats.norm.logpdf(tau, 1, 0.2)

    def log_posterior(*point):
        return oracles.autoregression(y, 0.8, *point).llf + log_prior(*point)

    best = optimize.minimize(lambda x: -log_posterior(*x), [1, 1], method="Nelder-Mead").x
    fit = motes.fit(models.Autoregression(), y, KALMAN, fixed="rho", prior=prior)
    assert fit.converged
    np.testing.assert_allclose([fit.model.tau, fit.model.sigma], best, rtol=3e-3)
    hessian = oracles.differences(
        lambda *x: oracles.differences(log_posterior, x, 1e-3), best, 1e-3
    )
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(-hessian), rtol=0.05, atol=5e-4)
    found = float(fit.model.tau), float(fit.model.sigma)
    np.testing.assert_allclose(fit.log_prior, log_prior(*found), atol=1e-4)
    np.testing.assert_allclose(
        fit.log_likelihood, oracles.autoregression(y, 0.8, *found).llf, rtol=1e-5
    )
    assert "Posterior mode" in repr(fit)
    with pytest.raises(ValueError, match="is a posterior mode"):
        motes.compare({"one": fit, "two": fit})
    with pytest.raises(TypeError, match="EM maximises the likelihood alone"):
        motes.fit(fit.model, y, KALMAN, prior=prior, method=motes.estimators.EM())
    with pytest.raises(motes.ModelError, match="`prior` has no finite density"):
        motes.fit(fit.model, y, KALMAN, fixed="rho", prior={"tau": dist.Uniform(5, 6)})


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [KALMAN, None], ids=["kalman", "default"])
def test_the_mode_is_joint_with_the_hyperparameters(algorithm, key):
    estimates, variances = np.transpose([quadratic(y) for y in SERIES])

    def loss(x):
        prior = stats.norm.logpdf(x[0], 0, 2) + stats.lognorm.logpdf(x[1], 0.5)
        terms = stats.norm.logpdf(x[2:], x[0], x[1]) - (x[2:] - estimates) ** 2 / variances / 2
        return -prior - terms.sum()

    best = optimize.minimize(loss, [1, 1, *estimates]).x
    fixed = ("rho", "tau", "sigma")
    fit = motes.fit(Shifted(), PANEL, algorithm, key=key, fixed=fixed, prior=HIERARCHY)
    found = [fit.hyperparameters["centre"], fit.hyperparameters["spread"], *fit.model.mu]
    assert fit.converged
    assert loss(np.array(found)) - loss(best) < (0.1 if algorithm is None else 1e-3)
    unbounded = dist.Chain(s=dist.HalfNormal(1), mu=lambda earlier: dist.Normal(0, earlier["s"]))
    with pytest.raises(motes.ModelError, match="have no mode at these parameters"):
        motes.fit(Shifted(), PANEL, algorithm, key=key, fixed=fixed, prior=unbounded)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (dist.Chain(mew=dist.Normal(0, 1)), {}, "'mew'.*must be read by a later part"),
        ({"mu": lambda earlier: dist.Normal(0, 1)}, {}, r"Chain\(\*\*prior\)"),
        (dist.Chain(mu=lambda e: dist.Normal(e["m"], 1), m=dist.Normal(0, 1)), {}, "reads `m`"),
        (
            dist.Chain(m=dist.Normal(0, 1), tau=lambda e: npd.Laplace(e["m"], 1)),
            {},
            "mass that remains cannot be computed",
        ),
        (
            HIERARCHY,
            {"method": ParticleGibbs(draw=lambda *_: {"mu": 0.0})},
            "not the part `centre`",
        ),
        (HIERARCHY, {"method": SMC2(), "data": PANEL}, "SMC2 takes one series"),
    ],
    ids=["unread", "dict", "order", "mass", "draw", "panel"],
)
def test_a_prior_that_would_mislead_is_refused(prior, options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.posterior(
            Shifted(), prior, algorithm=KALMAN, key=key, **{"data": SERIES[0]} | options
        )
