"""Covariances, derived quantities, and how often their intervals cover the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, series
from tests.oracles import differences, flat

KALMAN, Y = motes.KalmanFilter(), series(150, gaps=[3, 40, 41])


@pytest.fixture(scope="module")
def fit():
    return motes.fit(Autoregression(), Y, KALMAN)


def exact_covariance(point):
    def value(*point):
        return oracles.autoregression(Y, *map(float, point)).llf

    return np.linalg.inv(-differences(lambda *p: differences(value, p), point, 1e-4))


def stationary_variance(model):
    return model.tau**2 / (1 - model.rho**2)


def test_the_covariance_is_the_inverse_of_the_observed_information(fit):
    assert (fit.names, fit.unidentified) == (("rho", "tau", "sigma"), ())
    np.testing.assert_allclose(fit.covariance, exact_covariance(flat(fit.model)), rtol=0.01)


def test_a_derived_quantity_has_the_error_of_the_delta_method(fit):
    found = fit.derive(lambda m: {"variance": stationary_variance(m), "own": [m.tau]}, 0.9)
    point = flat(fit.model)
    slopes = differences(lambda rho, tau, _: tau**2 / (1 - rho**2), point)
    error = np.sqrt(slopes @ exact_covariance(point) @ slopes)
    assert found.estimate["variance"] == pytest.approx(
        point[1] ** 2 / (1 - point[0] ** 2), rel=1e-5
    )
    assert found.standard_error["variance"] == pytest.approx(error, rel=0.01)
    assert found.high["variance"] - found.low["variance"] == pytest.approx(3.29 * error, rel=0.05)
    ends = found.low["own"][0], found.high["own"][0]
    np.testing.assert_allclose(ends, fit.confidence_intervals(0.9)["tau"], rtol=1e-4)


def test_bad_functions_are_refused(fit):
    with pytest.raises(TypeError, match="real numbers"):
        fit.derive(lambda model: model.rho > 0)
    with pytest.raises(TypeError, match="`fn`"):
        fit.derive("rho")
    with pytest.raises(ValueError, match="`level`"):
        fit.derive(stationary_variance, 95)


@pytest.mark.slow
def test_standard_errors_of_two_hundred_numbers():
    class Regression(Autoregression):
        slopes: jax.Array = motes.param(default=np.zeros(200))

        def observation(self, x, step):
            return dist.Normal(x + self.slopes @ step.inputs, self.sigma)

    random, rows = np.random.default_rng(0), np.arange(400)
    inputs = random.normal(size=(400, 200)) * 10 ** random.uniform(-2, 2, 200)
    y = series(400) + inputs[:, :3] @ [1, -1, 2]
    fit = motes.fit(
        Regression(), motes.Data(y, inputs=inputs), KALMAN, fixed=("rho", "tau", "sigma")
    )
    # Generalised least squares.
    weights = np.linalg.inv(0.8 ** np.abs(rows[:, None] - rows) + 0.81 * np.eye(400))
    covariance = np.linalg.inv(inputs.T @ weights @ inputs)
    errors = np.sqrt(np.diag(covariance))
    assert fit.converged
    np.testing.assert_allclose(fit.standard_errors["slopes"], errors, rtol=0.01)
    np.testing.assert_allclose(
        (fit.model.slopes - covariance @ inputs.T @ weights @ y) / errors, 0, atol=0.01
    )


class Counts(motes.Model):
    level: jax.Array = motes.param(default=1.5)
    rho: jax.Array = motes.param(motes.Interval(-1, 1), default=0.7)
    tau: jax.Array = motes.param(motes.Positive(), default=0.4)

    def initial(self, step):
        return dist.Normal(0.0, self.tau / jnp.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return dist.Normal(self.rho * x, self.tau)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(self.level + x))


def counts(length, seed):
    random, x = np.random.default_rng(seed), np.zeros(length)
    x[0] = random.normal() * 0.4 / np.sqrt(1 - 0.7**2)
    for t in range(1, length):
        x[t] = 0.7 * x[t - 1] + 0.4 * random.normal()
    return random.poisson(np.exp(1.5 + x))


def mean_count(model):
    return jnp.exp(model.level + stationary_variance(model) / 2)


COVERED = {
    "linear": (
        Autoregression(),
        Autoregression(0.3, 1.5, 1.5),
        KALMAN,
        series,
        stationary_variance,
    ),
    "count": (Counts(), Counts(0.5, 0.3, 1.0), None, counts, mean_count),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COVERED)
def test_intervals_cover_the_truth_as_often_as_they_say(name):
    truth, start, algorithm, draw, derived = COVERED[name]

    def quantities(model):
        return jnp.stack([*jax.tree.leaves(model), derived(model)])

    covers = []
    for seed in range(200):
        fit = motes.fit(start, draw(300, seed=seed), algorithm, key=jax.random.key(seed))
        low, high = fit.derive(quantities)[2:]
        # An infinite interval is counted as a miss, so that it cannot flatter the result.
        covers.append((low < quantities(truth)) & (quantities(truth) < high) & np.isfinite(high))
    shares = np.mean(covers, 0)
    print(f"Coverage of the parameters and of {derived.__name__}: {shares}")
    assert ((shares >= 0.9) & (shares <= 0.98)).all()
