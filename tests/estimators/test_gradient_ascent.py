import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import motes
from motes import distributions as dist
from motes.estimators import GradientAscent
from tests import oracles
from tests.models import Autoregression, Chain, SimulatedAutoregression, series, variant
from tests.oracles import differences, flat

KALMAN = motes.KalmanFilter()
Y = series(150, gaps=[3, 40, 41])
START = {"rho": 0.0, "tau": 2.0, "sigma": 2.0}


def exact(*point):
    return oracles.autoregression(Y, *map(float, point)).llf


def maximum(fn, start, bounds):
    """The highest value, the point and its standard errors, by SciPy."""
    found = optimize.minimize(
        lambda p: -fn(*p), start, method="Nelder-Mead", bounds=bounds, tol=1e-8
    )
    hessian = differences(lambda *p: differences(fn, p), found.x, 1e-4)
    return -found.fun, found.x, np.sqrt(np.diag(np.linalg.inv(-hessian)))


@functools.cache
def truth():
    return maximum(exact, [0.8, 0.6, 0.9], [(-0.99, 0.99), (0.01, 9), (0.01, 9)])


def shortfall(fit):
    return truth()[0] - exact(*jax.tree.leaves(fit.model))


def errors(fit):
    return [fit.standard_errors[name] for name in START]


def test_kalman_is_exact():
    fit = motes.fit(Autoregression(**START), Y, KALMAN)
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), truth()[1], rtol=1e-3)
    np.testing.assert_allclose(errors(fit), truth()[2], rtol=3e-3)
    assert fit.trace.log_likelihood[0] == pytest.approx(exact(0, 2, 2))
    assert fit.trace.parameters["tau"].shape == fit.trace.log_likelihood.shape
    assert fit.to_frame().loc["tau"].tolist() == [fit.model.tau, fit.standard_errors["tau"]]
    assert "converged\nparameter  estimate  standard_error\nrho" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Autoregression, SimulatedAutoregression])
def test_particles(model, key):
    fit = motes.fit(model(**START), Y, key=key)
    assert fit.converged
    assert shortfall(fit) < 0.1
    np.testing.assert_allclose(errors(fit), truth()[2], rtol=0.25)


@pytest.mark.slow
def test_parameters_in_very_different_units():
    class Scaled(Autoregression):
        level: jax.Array = motes.param(default=0.0)
        slope: jax.Array = motes.param(default=0.0)

        def observation(self, x, step):
            return dist.Normal(x + self.level / 1e4 + self.slope * step.inputs, self.sigma)

    u = np.random.default_rng(0).normal(size=150)
    fit = motes.fit(Scaled(**START), motes.Data(Y + 5 + u, inputs=1e5 * u), KALMAN)

    def value(rho, tau, sigma, level, slope):
        return oracles.autoregression(Y + 5 + u - level - slope * u, rho, tau, sigma).llf

    _, point, spread = maximum(value, [0.8, 0.6, 0.9, 5, 1], None)
    units = np.array([1, 1, 1, 1e4, 1e-5])
    assert fit.converged
    np.testing.assert_allclose(flat(fit.model), point * units, rtol=2e-3)
    np.testing.assert_allclose(fit.to_frame()["standard_error"], spread * units, rtol=0.01)


@pytest.mark.slow
def test_a_transition_matrix(key):
    y = np.repeat(np.random.default_rng(0).integers(2, size=50), 4) * 2.5
    y = y + np.random.default_rng(1).normal(size=200)

    def value(a, b, *means):
        return oracles.chain(y, [[a, 1 - a], [1 - b, b]], means)

    highest, _, spread = maximum(value, [0.8, 0.8, 0, 2], [(0.01, 0.99)] * 2 + [(-9, 9)] * 2)
    fit = motes.fit(Chain(moves=np.full((2, 2), 0.5)), y, motes.ParticleFilter(300), key=key)
    assert fit.converged
    assert oracles.chain(y, fit.model.moves, fit.model.means) > highest - 0.1
    np.testing.assert_allclose(np.diag(fit.standard_errors["moves"]), spread[:2], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "algorithm"),
    [(optax.adam(0.05), None), (optax.sgd(0.005), KALMAN), (optax.lbfgs(), KALMAN)],
    ids=["adam", "sgd", "lbfgs"],
)
def test_any_optax_optimizer(optimizer, algorithm, key):
    method = GradientAscent(optimizer, num_steps=300)
    fit = motes.fit(Autoregression(**START), Y, algorithm, key=key, method=method)
    assert fit.converged
    assert shortfall(fit) < 0.1


@pytest.mark.slow_but("slow-kalman", "nan-kalman")
@pytest.mark.parametrize("algorithm", [None, KALMAN], ids=["particle", "kalman"])
@pytest.mark.parametrize(
    ("optimizer", "reason"),
    [(optax.sgd(1e-7), "still rising"), (optax.scale(np.nan), "NaN"), (optax.sgd(1e6), "")],
    ids=["slow", "nan", "wild"],
)
def test_a_bad_optimizer_keeps_a_good_point_and_says_why(optimizer, reason, algorithm, key):
    method = GradientAscent(optimizer, num_steps=10)
    fit = motes.fit(Autoregression(**START), Y, algorithm, key=key, method=method)
    assert not fit.converged
    assert reason in fit.reason
    assert "NOT converged" in str(fit)
    assert exact(*jax.tree.leaves(fit.model)) >= exact(0, 2, 2) - 1e-6


@pytest.mark.slow
def test_too_noisy_a_score_is_not_called_converged(key):
    method = GradientAscent(max_rounds=12, tolerance=1e-4)
    fit = motes.fit(Autoregression(), Y, key=key, method=method)
    assert not fit.converged
    assert "max_rounds" in fit.reason


@pytest.mark.slow
def test_a_maximum_beyond_where_the_model_fails():
    def observation(self, x, step):
        return dist.Normal(x, jnp.where(self.sigma < 1.5, np.nan, self.sigma))

    model = eqx.tree_at(lambda m: m.sigma, variant(observation=observation), 3.0)
    fit = motes.fit(model, Y, KALMAN)
    assert not fit.converged
    assert "`observation` gave NaN" in fit.reason
    assert 1.5 <= fit.model.sigma < 1.6
    with pytest.raises(motes.ModelError, match="`observation`"):
        motes.fit(eqx.tree_at(lambda m: m.sigma, model, 1.0), Y, KALMAN)


@pytest.mark.slow
def test_an_unused_parameter_is_named_and_the_rest_are_fitted():
    class Spare(Autoregression):
        spare: jax.Array = motes.param(default=1.0)

    fit = motes.fit(Spare(**START), Y, KALMAN)
    assert not fit.converged
    assert "no peak along `spare`." in fit.reason
    assert fit.standard_errors["spare"] == np.inf
    np.testing.assert_allclose(errors(fit), truth()[2], rtol=0.01)


@pytest.mark.slow
def test_fixed_parameters_and_a_batch_of_starts():
    def fit(rho):
        return motes.fit(Autoregression(rho), Y, KALMAN, fixed=["tau", "sigma"])

    _, point, spread = maximum(lambda rho: exact(rho, 0.6, 0.9), [0.5], [(-0.99, 0.99)])
    fits = jax.jit(jax.vmap(fit))(jnp.array([-0.9, 0.99]))
    assert fits.converged.all()
    assert list(fits.standard_errors) == ["rho"]
    np.testing.assert_array_equal(fits.model.tau, np.float32(0.6))
    np.testing.assert_allclose(fits.model.rho, point[0], rtol=1e-3)
    np.testing.assert_allclose(fits.standard_errors["rho"], spread[0], rtol=3e-3)


@pytest.mark.slow
def test_a_neural_transition(key):
    class Neural(Autoregression):
        net: eqx.nn.MLP | None = motes.param(default=None)

        def transition(self, x, step):
            return dist.Normal(self.net(x), self.tau)

    model = Neural(**START, net=eqx.nn.MLP("scalar", "scalar", 70, 1, jnp.tanh, key=key))
    fit = motes.fit(model, Y, motes.ParticleFilter(200), key=key)
    assert fit.log_likelihood > truth()[0] - 2
    assert np.isnan(fit.standard_errors["net.layers[0].weight"]).all()


def test_bad_requests(key):
    with pytest.raises(ValueError, match=r"'phi'.*\['rho', 'tau', 'sigma'\]"):
        motes.fit(Autoregression(), Y, KALMAN, fixed="phi")
    with pytest.raises(ValueError, match="nothing to fit"):
        motes.fit(Autoregression(), Y, KALMAN, fixed=START)
    with pytest.raises(ValueError, match=r"`tau` must be positive.*On the edge"):
        motes.fit(Autoregression(tau=0), Y, key=key)
    with pytest.raises(TypeError, match="`method`"):
        motes.fit(Autoregression(), Y, KALMAN, method=optax.adam(0.1))
    with pytest.raises(TypeError, match="`optimizer`"):
        GradientAscent(optax.adam)


class Offset(Autoregression):
    level: jax.Array = motes.param(default=0.0)

    def observation(self, x, step):
        return dist.Normal(x + self.level.mean(), self.sigma)


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e3, 1e5])
def test_standard_errors_near_the_limit_of_float32(level, precision):
    model = Offset(level=jnp.float32(level))
    fit = motes.fit(model, Y + level, KALMAN, fixed=START)
    _, _, spread = maximum(lambda shift: oracles.autoregression(Y - shift).llf, [0.1], None)
    assert fit.converged
    assert fit.standard_errors["level"] == pytest.approx(spread[0], rel=0.02)


@pytest.mark.slow
def test_a_slow_steady_climb_in_many_parameters_is_not_called_converged():
    model = Offset(sigma=5000.0, level=np.zeros(210))
    assert "still rising" in motes.fit(model, Y + 5000, KALMAN, fixed=START).reason
