"""Ordinary differential equations, and the deterministic skeletons of random models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import motes
from motes import distributions as dist
from motes import dynamics
from tests import models, oracles

TIMES = np.array([1, 2, 3, 4.5, 6, 8, 9, 10])
CASES = np.array([17, 35, np.nan, 160, 85, 30, 4, 3])
DATA, SKELETON = motes.Data(CASES, TIMES, start=0), motes.SkeletonFilter()


class Outbreak(motes.Model):
    beta: jax.Array = motes.param(motes.Positive(), default=2.0)
    gamma: jax.Array = motes.param(motes.Positive(), default=1.0)

    def initial(self, step):
        return dist.Dirac({"S": 990, "I": 10, "cases": 0})

    def field(self, x, step):
        new = self.beta * x["S"] * x["I"] / 1000
        return {"S": -new, "I": new - self.gamma * x["I"], "cases": new}

    def transition(self, x, step):
        return dynamics.ODE(self.field, x, step, reset="cases")

    def observation(self, x, step):
        return dist.Poisson(0.5 * x["cases"])


class Stepping(Outbreak):
    def transition(self, x, step):
        def rates(x, step):
            return {("S", "I"): self.beta * x["I"] / 1000, ("I", None): self.gamma}

        options = {"counters": {"cases": ("S", "I")}, "noise": {("S", "I"): 0.1}}
        return dynamics.EulerMultinomial(rates, x, step, num_steps=5, **options)


class Jumping(Outbreak):
    def transition(self, x, step):
        def reactions(x):
            infection = self.beta * x["S"] * x["I"] / 1000, {"S": -1, "I": 1, "cases": 1}
            return [infection, (self.gamma * x["I"], {"I": -1})]

        return dynamics.Gillespie(reactions, x, step, reset="cases")


def of_susceptibles(path):
    return np.nansum(stats.poisson.logpmf(CASES, -0.5 * np.diff([990, *path])))


def by_scipy(beta, gamma):
    def field(t, x):
        return [-beta * x[0] * x[1] / 1000, beta * x[0] * x[1] / 1000 - gamma * x[1]]

    solution = integrate.solve_ivp(field, (0, 10), [990, 10], t_eval=TIMES, rtol=1e-11, atol=1e-11)
    return of_susceptibles(solution.y[0])


def by_steps(beta, gamma, susceptible=990):
    s, i, path = susceptible, 10, []
    for dt in np.diff([0, *TIMES]) / 5:
        for _ in range(5):
            new, out = -s * np.expm1(-beta * i / 1000 * dt), -i * np.expm1(-gamma * dt)
            s, i = s - new, i + new - out
        path.append(s)
    return of_susceptibles(np.array(path) + 990 - susceptible)


def assert_likelihood(kind, exact, algorithm=SKELETON, key=None):
    def value(point):
        return motes.log_likelihood(kind(*point), DATA, algorithm, key=key)

    points = np.array([[2.0, 1.0], [1.7, 0.6]])
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(value)))(points)
    np.testing.assert_allclose(values, [exact(*point) for point in points], rtol=1e-4)
    expected = [oracles.differences(exact, point) for point in points]
    np.testing.assert_allclose(scores, expected, rtol=1e-3, atol=1e-2)


def test_an_ode_agrees_with_scipy():
    assert_likelihood(Outbreak, by_scipy)


def test_the_skeleton_follows_the_expected_flows():
    assert_likelihood(Stepping, by_steps)


@pytest.mark.slow
def test_a_jump_process_has_its_rate_equations_and_particles_follow_an_ode(key):
    assert_likelihood(Jumping, by_scipy)
    assert_likelihood(Outbreak, by_scipy, motes.ParticleFilter(8), key)


def maximum(exact, start):
    return optimize.minimize(lambda point: -exact(*point), start, method="Nelder-Mead")


@pytest.mark.slow
def test_an_ode_is_fitted_exactly_with_defaults():
    fit, best = motes.fit(Outbreak(1.5, 0.5), DATA), maximum(by_scipy, [2, 1])
    assert fit.converged
    np.testing.assert_allclose([fit.model.beta, fit.model.gamma], best.x, rtol=2e-3)
    hessian = oracles.differences(lambda *at: oracles.differences(by_scipy, at, 1e-3), best.x, 1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=0.03)


@pytest.mark.slow
def test_a_rounded_start_has_no_gradient_and_is_fitted_by_values():
    class Partly(Stepping):
        size: jax.Array = motes.param(motes.Positive(), default=1500.0)

        def initial(self, step):
            return dist.Dirac({"S": jnp.round(self.size).astype(int), "I": 10, "cases": 0})

    with pytest.warns(RuntimeWarning, match="`size` misses its effect through a rounding"):
        jax.grad(motes.log_likelihood)(Partly(), DATA, SKELETON)
    fit = motes.fit(Partly(), DATA, SKELETON, fixed="gamma")
    best = maximum(lambda beta, size: by_steps(beta, 1.0, size), [2, 1000])
    assert fit.log_likelihood > -best.fun - 0.1


def test_a_switch_in_the_field_is_not_differentiated_in_silence():
    class Lockdown(Outbreak):
        day: jax.Array = motes.param(default=3.3)

        def field(self, x, step):
            slope = super().field(x, step)
            return jax.tree.map(lambda v: jnp.where(step.time < self.day, v, v / 2), slope)

    class Threshold(Outbreak):
        def field(self, x, step):
            return jax.tree.map(lambda v: jnp.where(x["I"] < 50, v, v / 2), super().field(x, step))

    def trace(model):
        jax.eval_shape(jax.grad(lambda model: motes.log_likelihood(model, DATA, SKELETON)), model)

    with pytest.raises(ValueError, match="No gradient reaches `day`"):
        trace(Lockdown())
    with pytest.warns(RuntimeWarning, match="in the field of an ODE"):
        trace(Threshold())


@pytest.mark.slow
def test_an_ode_with_noise_serves_the_extended_kalman_filter():
    def transition(self, x, step):
        decayed = dynamics.ODE(lambda x, step: jnp.log(self.rho) * x, x, step).value
        return dist.Normal(decayed, self.tau)

    y, model = models.series(), models.variant(transition=transition)
    value = motes.log_likelihood(model, y, motes.ExtendedKalmanFilter())
    np.testing.assert_allclose(value, oracles.autoregression(y).llf, rtol=1e-5)


@pytest.mark.slow
def test_an_equation_that_is_not_solved_is_an_error(key):
    def transition(self, x, step):
        return dynamics.ODE(lambda x, step: 1 + x**2, x, step, max_steps=100)

    with pytest.raises(motes.ModelError, match="not solved in 100 steps"):
        motes.filter(models.variant(transition=transition), np.zeros(4), SKELETON)


def test_other_noise_takes_its_mean_and_a_simulator_is_refused():
    def transition(self, x, step):
        draws = dist.Chain(
            e=dist.Gamma(4, 2),
            born=lambda earlier: dist.Poisson(x * earlier["e"]),
            kept=dist.Binomial(x, 0.25),
            shock=dist.Normal(1, 3),
        )
        return dist.Pushforward(lambda v: v["born"] + v["kept"] + v["shock"], draws)

    model = models.variant(transition=transition)
    np.testing.assert_allclose(
        motes.filter(model, np.zeros(4), SKELETON).mean, [0, 1, 3.25, 8.3125]
    )
    with pytest.raises(TypeError, match="A Simulator has no deterministic skeleton"):
        motes.filter(models.SimulatedAutoregression(), np.zeros(4), SKELETON)
