"""A fit says what the data determine, names what they do not, and gives a remedy that works."""

import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import motes
from motes import distributions as dist
from motes.estimators import GradientAscent
from tests import oracles
from tests.gradients import jumping
from tests.models import Autoregression, series
from tests.oracles import flat
from tests.smoothers import test_singular as singular

KALMAN = motes.KalmanFilter()
both_filters = pytest.mark.parametrize("algorithm", [KALMAN, None], ids=["kalman", "particle"])


def highest(fn, start, bounds=None):
    found = optimize.minimize(lambda p: -fn(*p), start, method="Nelder-Mead", bounds=bounds)
    return -found.fun, found.x


def with_its_remedy(fit, y, algorithm, key):
    names = ast.literal_eval(re.search(r"again with `fixed=(\(.*\))`", fit.reason)[1])
    return motes.fit(fit.model, y, algorithm, key=key, fixed=names)


class Product(motes.Model):
    """Of `c` and `q`, only the product matters."""

    c: jax.Array = motes.param()
    q: jax.Array = motes.param(motes.Positive())
    rho: jax.Array = motes.param(motes.Interval(-1, 1), default=0.5)

    def initial(self, step):
        return dist.Normal(0.0, self.q / jnp.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return dist.Normal(self.rho * x, self.q)

    def observation(self, x, step):
        return dist.Normal(self.c * x, 0.9)


@pytest.mark.slow_but("start0-kalman", "start1-kalman", "start2-kalman")
@both_filters
@pytest.mark.parametrize("start", [(0.2, 0.3), (5, 0.1), (-1, 0.5), (0.1, 10), (3, 3), (1, 1)])
def test_a_curved_ridge_is_named_and_what_it_leaves_alone_is_measured(start, algorithm, key):
    y = series(200)

    def exact(rho, product):
        return oracles.autoregression(y, rho, product).llf

    best, point = highest(exact, [0.8, 0.6], [(-0.99, 0.99), (0.01, 9)])
    hessian = oracles.differences(lambda *p: oracles.differences(exact, p), point, 1e-4)
    errors, within = np.sqrt(np.diag(np.linalg.inv(-hessian))), 0.05 if algorithm else 0.25

    fit = motes.fit(Product(*start), y, algorithm, key=key)
    assert (bool(fit.converged), fit.unidentified) == (False, ("c", "q"))
    assert re.search("ridge.*`c`, `q`", fit.reason)
    product = fit.derive(lambda model: jnp.abs(model.c * model.q))
    assert exact(float(fit.model.rho), float(product.estimate)) > best - 0.1
    found = [fit.standard_errors["rho"], product.standard_error]
    np.testing.assert_allclose(found, errors, rtol=within)
    assert fit.derive(lambda model: model.c / model.q).standard_error == np.inf
    assert np.isinf(np.diag(fit.covariance)).tolist() == [True, True, False]
    assert with_its_remedy(fit, y, algorithm, key).converged


@pytest.mark.slow
@both_filters
def test_a_straight_ridge_in_parameters_with_no_constraint(algorithm, key):
    class Twice(Autoregression):
        a: jax.Array = motes.param(default=0.0)
        b: jax.Array = motes.param(default=0.0)

        def observation(self, x, step):
            return dist.Normal(x + self.a + 3 * self.b, self.sigma)

    y = series(150) + 2
    fit = motes.fit(Twice(), y, algorithm, key=key, fixed=("rho", "sigma"))
    assert fit.unidentified == ("a", "b")
    best, _ = highest(lambda tau, mean: oracles.autoregression(y - mean, tau=tau).llf, [0.6, 2])
    mean = float(fit.model.a) + 3 * float(fit.model.b)
    assert oracles.autoregression(y - mean, tau=float(fit.model.tau)).llf > best - 0.1


@pytest.mark.slow_but("kalman")
@both_filters
def test_a_scale_whose_maximum_is_zero_is_named_as_on_its_edge(algorithm, key):
    # Neighbours are correlated negatively, which no state that persists can explain.
    y = np.convolve(np.random.default_rng(0).normal(size=201), [0.85, -0.3], "valid")
    fit = motes.fit(Autoregression(), y, algorithm, key=key, fixed="rho")
    assert (bool(fit.converged), fit.unidentified) == (False, ("tau",))
    assert "down to the edge of the range of `tau`" in fit.reason
    # With no state, the data are independent normals.
    sigma = np.sqrt(np.mean(y**2))
    assert (
        oracles.autoregression(y, *flat(fit.model)).llf > stats.norm.logpdf(y, 0, sigma).sum() - 0.1
    )
    assert fit.standard_errors["sigma"] == pytest.approx(sigma / 400**0.5, rel=0.25)
    assert with_its_remedy(fit, y, algorithm, key).converged


class Raised(Autoregression):
    level: jax.Array = motes.param(default=0.0)

    def observation(self, x, step):
        return dist.Normal(x + self.level, self.sigma)


@pytest.mark.slow
@both_filters
@pytest.mark.parametrize("seed", [0, 3])
def test_data_far_from_a_mean_that_starts_at_zero(algorithm, seed, key):
    y = series(200, seed=seed)

    def exact(rho, tau, sigma, level):
        return oracles.autoregression(y - level, rho, tau, sigma).llf

    best, _ = highest(exact, [0.8, 0.6, 0.9, 0], [(-0.99, 0.99), (0.01, 9), (0.01, 9), (-9, 9)])
    fit = motes.fit(Raised(0.5, 1.0, 1.0), y + 1e4, algorithm, key=key)
    assert fit.converged
    assert exact(*flat(fit.model) - [0, 0, 0, 1e4]) > best - 0.1


@pytest.mark.slow_but("kalman")
@both_filters
def test_what_was_not_measured_is_told_from_what_is_flat(algorithm, key):
    y, start = series(200), Autoregression(-0.9, 30.0, 0.01)
    fit = motes.fit(start, y, algorithm, key=key, method=GradientAscent(max_rounds=3), fixed="rho")
    assert (bool(fit.converged), fit.unidentified) == (False, ())
    assert np.isnan(flat(fit.standard_errors)).all()
    assert re.search("still rising, most of all in `(tau|sigma)`.*`state=`", fit.reason)
    with pytest.raises(ValueError, match="no covariance"):
        fit.derive(lambda model: model.tau)
    later = motes.fit(start, y, algorithm, state=fit.state, fixed="rho")
    best, _ = highest(lambda *p: oracles.autoregression(y, -0.9, *p).llf, [0.1, 1], [(1e-4, 9)] * 2)
    assert oracles.autoregression(y, *flat(later.model)).llf > best - 0.1


@pytest.mark.slow
def test_noise_of_rank_one_takes_a_method_that_needs_no_density(key):
    best, _ = highest(lambda rho: singular.exact(rho).llf_obs.sum(), [0.5])
    fit = motes.fit(singular.RankOne(0.1), singular.Y, key=key)
    assert singular.exact(float(fit.model.rho)).llf_obs.sum() > best - 0.1


CELL = 0.02
GRID = (np.arange(-400, 400) + 0.5) * CELL


def threshold_likelihood(y, a):
    """That of `jumping.Threshold`, on cells whose edges include the threshold."""
    moves = stats.norm.pdf(GRID, 0.5 * GRID[:, None] + a, 0.6) * CELL
    seen = stats.norm.pdf(y[:, None], 0.3 * GRID + np.sign(GRID), 0.7)
    return oracles.forward(stats.norm.pdf(GRID) * CELL, moves, seen)


def threshold_series(key):
    return np.asarray(motes.simulate(jumping.Threshold(0.3), 200, key=key).observations, float)


@pytest.mark.slow
def test_the_default_does_without_a_gradient_that_misses_a_jump(key):
    y = threshold_series(key)
    best, point = highest(lambda a: threshold_likelihood(y, a), [0.3])
    curvature = sum(
        w * threshold_likelihood(y, point[0] + h) for w, h in ((1, -0.01), (-2, 0), (1, 0.01))
    )
    fit = motes.fit(jumping.Lagged(-0.5), y, key=key)
    assert fit.converged
    assert "values" in fit.method
    assert threshold_likelihood(y, float(fit.model.a)) > best - 0.1
    assert fit.standard_errors["a"] == pytest.approx(0.01 / np.sqrt(-curvature), rel=0.25)


@pytest.mark.slow
def test_a_named_gradient_that_misses_a_jump_is_not_called_converged(key):
    y = threshold_series(key)
    with pytest.warns(RuntimeWarning, match="The gradient in `a`"):
        fit = motes.fit(jumping.Lagged(-0.5), y, key=key, method=GradientAscent())
    best, _ = highest(lambda a: threshold_likelihood(y, a), [0.3])
    assert threshold_likelihood(y, float(fit.model.a)) < best - 0.3
    assert not fit.converged
    assert "disagrees with differences" in fit.reason


class SeenTwice(Autoregression):
    def observation(self, x, step):
        return dist.Normal(x * jnp.ones(2), self.sigma)


@pytest.mark.slow
def test_a_maximum_that_the_bias_of_the_score_has_moved_is_not_called_converged(key):
    model = SeenTwice(rho=0.8, tau=1.0, sigma=0.3)
    y = motes.simulate(model, 400, key=key).observations
    best = motes.fit(model, y, KALMAN).log_likelihood
    noisy = motes.fit(model, y, motes.ParticleFilter(60), key=key)
    assert motes.log_likelihood(noisy.model, y, KALMAN) < best - 3
    assert not noisy.converged
    assert "score is biased" in noisy.reason

    guided = motes.ParticleFilter(200, proposal=motes.proposals.Laplace())
    mended = motes.fit(noisy.model, y, guided, key=key)
    assert mended.converged
    assert motes.log_likelihood(mended.model, y, KALMAN) > best - 0.3
