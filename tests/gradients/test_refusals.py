"""A gradient that would be wrong is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes.gradients import MOP, Backward
from tests.models import Autoregression, Chain, SimulatedAutoregression, series, variant


def trace_score(model, key, **options):
    return jax.eval_shape(
        lambda model: jax.grad(motes.log_likelihood)(model, series(), key=key, **options), model
    )


def test_backward_needs_a_density(key):
    with pytest.raises(TypeError, match=r"density for `transition`.*MOP"):
        motes.log_likelihood(SimulatedAutoregression(), series(), key=key, gradient=Backward())


def test_moving_supports(key):
    model = variant(transition=lambda self, x, step: dist.Uniform(x - self.tau, x + self.tau))
    with pytest.raises(ValueError, match=r"`tau` would move an edge.*MOP"):
        trace_score(model, key, gradient=Backward())
    model = variant(observation=lambda self, x, step: dist.Uniform(x - self.sigma, x + self.sigma))
    with pytest.raises(ValueError, match="`sigma` would move an edge"):
        trace_score(model, key)


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, step: dist.Simulator(lambda key: x + jax.random.bernoulli(key, self.rho)),
        lambda self, x, step: dist.Simulator(lambda key: x + jax.random.poisson(key, self.rho)),
        lambda self, x, step: dist.Simulator(lambda key: jax.random.binomial(key, 9, self.rho)),
        lambda self, x, step: dist.Normal(jnp.where(x > self.rho, x, 0), 1),
        lambda self, x, step: dist.Normal(x + jax.pure_callback(np.sin, self.rho, self.rho), 1),
    ],
)
def test_a_parameter_that_no_gradient_reaches(transition, key):
    model = variant(initial=lambda self, step: dist.Normal(0, 1), transition=transition)
    with pytest.raises(ValueError, match=r"No gradient reaches `rho`.*fixed="):
        trace_score(model, key)


@pytest.mark.slow
def test_a_noiseless_transition_is_reported(key):
    model = variant(transition=lambda self, x, step: dist.Normal(self.rho * x, 0.0))
    with pytest.raises(motes.ModelError, match=r"gradient is NaN.*step 1.*MOP"):
        jax.grad(motes.log_likelihood)(model, series(), key=key, gradient=Backward())
    assert np.isnan(jax.jit(jax.grad(motes.log_likelihood))(model, series(), key=key).rho)


def test_second_derivatives(key):
    def value(rho):
        return motes.log_likelihood(Autoregression(rho), series(), key=key)

    for second in (jax.hessian(value), jax.grad(jax.jit(jax.grad(value)))):
        with pytest.raises(TypeError, match="no second derivative"):
            second(0.5)


def test_derivatives_of_filter(key):
    def value(rho, guard):
        return rho * motes.filter(guard(Autoregression(rho)), series(), key=key).log_likelihood

    with pytest.raises(TypeError, match=r"Differentiate motes\.log_likelihood"):
        jax.grad(value)(0.5, lambda model: model)
    assert jax.grad(value)(0.5, jax.lax.stop_gradient) == pytest.approx(2 * value(0.5, lambda m: m))


def test_options(key):
    with pytest.raises(ValueError, match="no use for `gradient`"):
        motes.log_likelihood(Autoregression(), series(), motes.KalmanFilter(), gradient=MOP())
    with pytest.raises(TypeError, match="`gradient`"):
        motes.log_likelihood(Autoregression(), series(), key=key, gradient="backward")
    with pytest.raises(ValueError, match="`alpha`"):
        MOP(1.5)


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, step: dist.Simulator(
            lambda key: self.rho * x + jax.random.bernoulli(key, jax.nn.sigmoid(x))
        ),
        lambda self, x, step: dist.Normal(self.rho * x + (x > self.rho), 1),
    ],
)
def test_a_gradient_that_misses_a_jump_warns(transition, key):
    with pytest.warns(RuntimeWarning, match="gradient in `rho`.*misses"):
        trace_score(variant(transition=transition), key)


def test_a_kink_is_in_order(key):
    def transition(self, x, step):
        return dist.Pushforward(lambda e: jnp.where(x > 0, x, 0) + e, dist.Gamma(self.tau, 1))

    assert trace_score(variant(transition=transition), key).tau.shape == ()


@pytest.mark.slow
def test_trouble_with_a_constant_spoils_only_its_own_derivative(key):
    class Cluttered(Autoregression):
        power: float = 1.0
        reach: float = 10.0

        def observation(self, x, step):
            parts = [dist.Normal(x**self.power, self.sigma), dist.Uniform(-self.reach, self.reach)]
            return dist.Mixture(parts, probs=[0.9, 0.1])

    score = jax.grad(motes.log_likelihood)(Cluttered(), series(), key=key)
    assert np.isnan(jax.tree.leaves(score)).tolist() == [False, False, False, True, True]


def test_an_edge_moved_through_the_first_state_falls_to_mop(key):
    model = variant(
        initial=lambda self, step: dist.Dirac(self.rho),
        transition=lambda self, x, step: dist.Uniform(x - 1, x + 1),
    )
    assert trace_score(model, key).rho.shape == ()
    with pytest.raises(ValueError, match="`rho` would move an edge of the support of `transition`"):
        trace_score(model, key, gradient=Backward())


def test_an_integer_state_from_a_simulator(key):
    start = dist.Simulator(lambda key: jax.random.randint(key, (), 0, 2))
    model = variant(Chain, initial=lambda self, step: start)
    assert trace_score(model, key, gradient=motes.gradients.Marginal()).means.shape == (2,)
