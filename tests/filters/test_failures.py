"""The failure table: wrong arguments, collapse, NaN and memory."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from tests.models import Autoregression, Vector, series, variant
from tests.oracles import flat

FILTER = motes.ParticleFilter(100)
POSITIVE = variant(observation=lambda self, x, step: dist.LogNormal(x, self.sigma))


def at_step(index, step, bad, good):
    return jnp.where(step.index == index, bad, good)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (Vector, np.zeros(4), r"`observation` describes values like array\(3,\).*array\(\)"),
        (Vector, np.zeros((3, 4)), "Put time first"),
        (Autoregression, np.zeros((4, 2)), r"values like array\(\).*array\(2,\)"),
        (Autoregression, {"y": np.zeros(4)}, "same names"),
        (lambda: variant(transition=lambda self, x, s: x), [1.0], "`transition`.*Dirac"),
        (lambda: variant(initial=lambda self, step: None), [1.0], "`initial`.*distribution"),
        (
            lambda: variant(transition=lambda self, x, s: dist.Normal(jnp.zeros(2), 1)),
            [1.0],
            "same structure and shapes",
        ),
    ],
)
@pytest.mark.parametrize("algorithm", [FILTER, motes.KalmanFilter()], ids=["particle", "kalman"])
def test_wrong_shapes_and_types(model, y, message, algorithm, key):
    for call in (motes.filter, jax.jit(motes.log_likelihood)):
        with pytest.raises((ValueError, TypeError), match=message):
            call(
                model(),
                jax.tree.map(np.asarray, y) if isinstance(y, dict) else np.array(y),
                algorithm,
                key=key,
            )


def test_what_a_method_lacks_is_said_before_it_runs(key):
    with pytest.raises(TypeError, match="`key`"):
        motes.filter(Autoregression(), series())
    with pytest.raises(TypeError, match="`algorithm`"):
        motes.filter(Autoregression(), series(), 1000, key=key)
    with pytest.raises(TypeError, match=r"density of `observation`.*Density\(fn\)"):
        motes.filter(
            variant(observation=lambda *_: dist.Simulator(jax.random.normal)), [1.0], key=key
        )
    with pytest.raises(TypeError, match=r"`transition` must be sampled"):
        motes.filter(variant(transition=lambda *_: dist.Density(jnp.sin)), [1.0], key=key)
    opaque = variant(observation=lambda self, x, step: dist.Density(lambda y: -((y - x) @ y)))
    with pytest.raises(ValueError, match=r"Row 1 .*partly missing.*Joint"):
        motes.filter(opaque, [[1.0, 2.0], [np.nan, 1.0]], FILTER, key=key)


def test_collapse(key):
    y = np.array([1.0, 2, -1, 1, -1, 2])
    with pytest.warns(motes.CollapseWarning, match="step 2") as caught:
        bare = motes.filter(POSITIVE, y, FILTER, key=key)
    assert caught[0].filename == __file__
    for result in (bare, jax.jit(motes.filter)(POSITIVE, y, FILTER, key=key)):
        assert result.log_likelihood == result.log_likelihood_increments[2] == -np.inf
        assert (result.status.ok, result.status.kind, result.status.step) == (False, 1, 2)
        assert np.isfinite(flat((result.mean, result.variance, result.ess))).all()
        assert not np.isnan(result.log_likelihood_increments).any()


def one_bad_particle(value):
    def observation(self, x, step):
        return dist.Density(lambda y: jnp.where((step.index == 3) & (x > 1.5), value, 0.0))

    return {"observation": observation}


@pytest.mark.slow_but("methods0-3")
@pytest.mark.parametrize(
    ("methods", "step"),
    [
        (one_bad_particle(np.nan), 3),
        (one_bad_particle(np.inf), 3),
        ({"observation": lambda self, x, step: dist.Normal(x, at_step(0, step, -1, 1))}, 0),
        ({"transition": lambda self, x, step: dist.Normal(at_step(5, step, np.nan, x), 1)}, 5),
        ({"transition": lambda self, x, step: dist.Normal(at_step(2, step, np.inf, x), 1)}, 2),
        ({"transition": lambda self, x, step: dist.Poisson(at_step(4, step, np.nan, 1))}, 4),
        ({"initial": lambda self, step: dist.Normal(0, -1)}, 0),
    ],
)
def test_nan_names_the_method_and_the_step(methods, step, key):
    model, y = variant(**methods), series(8, gaps=[5])
    with pytest.raises(motes.ModelError, match=f"`{next(iter(methods))}`.* at step {step}\\."):
        motes.log_likelihood(model, y, FILTER, key=key)
    result = jax.jit(motes.filter)(model, y, FILTER, key=key)
    assert np.isnan(result.log_likelihood)
    assert (result.status.ok, result.status.step) == (False, step)
    assert np.isnan(result.mean).tolist() == [index >= step for index in range(8)]


def test_initial_is_named_when_a_transition_follows_it(key):
    model = variant(initial=lambda self, step: dist.Normal(np.nan, 1))
    with pytest.raises(motes.ModelError, match="`initial`"):
        motes.log_likelihood(model, motes.Data([1.0], start=0), FILTER, key=key)


@pytest.mark.parametrize("method", ["transition", "observation"])
def test_kalman_names_the_method_and_the_step(method):
    model = variant(**{method: lambda self, x, step: dist.Normal(x, at_step(3, step, -1, 1))})
    with pytest.raises(motes.ModelError, match=f"`{method}`.* at step 3"):
        motes.filter(model, series(), motes.KalmanFilter())


@pytest.mark.slow
def test_particles_with_no_weight_may_go_astray(key):
    model = variant(
        transition=lambda self, x, step: dist.Normal(jnp.sqrt(x), self.tau),
        observation=lambda self, x, step: dist.Density(lambda y: jnp.where(x > 0, y * x, -np.inf)),
    )
    y, algorithm = np.full(4, -0.1), motes.ParticleFilter(500, ess_threshold=0)
    assert np.isfinite(motes.filter(model, y, algorithm, key=key).variance).all()
    for gradient in (motes.gradients.Backward(), motes.gradients.MOP()):
        # The density jumps at 0, which a gradient through the draws cannot see, and says so.
        is_blind = isinstance(gradient, motes.gradients.MOP)
        with pytest.warns(match="The model jumps there") if is_blind else contextlib.nullcontext():
            score = jax.grad(motes.log_likelihood)(model, y, algorithm, key=key, gradient=gradient)
        assert np.isfinite(flat(score)).all()


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [motes.gradients.Backward(), motes.gradients.MOP()], ids=str)
def test_a_failed_member_leaves_the_rest_of_its_batch_alone(gradient, key):
    model = variant(observation=lambda self, x, step: dist.LogNormal(x, self.sigma * step.inputs))
    y, scales = np.exp(np.float32([series(6)] * 3)), np.ones((3, 6), "f4")
    y[1, 2], scales[2, 4] = -1, -1

    def value(model, y, scales):
        data = motes.Data(y, inputs=scales)
        return motes.log_likelihood(model, data, FILTER, key=key, gradient=gradient)

    def both(model):
        values = jax.vmap(value, (None, 0, 0))(model, y, scales)
        return values, values

    scores, values = jax.jit(jax.jacrev(both, has_aux=True))(model)
    alone = jax.value_and_grad(value)(model, y[0], scales[0])
    np.testing.assert_allclose(values, [alone[0], -np.inf, np.nan], rtol=1e-6)
    np.testing.assert_allclose(scores.tau, [alone[1].tau, 0, np.nan], rtol=1e-4)
    with pytest.raises(motes.ModelError, match="step 4"):
        jax.grad(value)(model, y[2], scales[2])


def test_a_run_that_cannot_fit_is_refused_at_once(key):
    def value(num_particles, key):
        algorithm = motes.ParticleFilter(num_particles)
        return motes.log_likelihood(Autoregression(), series(), algorithm, key=key)

    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*Lower `num_particles`"):
        value(10**13, key)
    with pytest.raises(MemoryError, match="Lower `num_particles`"):
        jax.jit(value, static_argnums=0)(10**13, key)
    batched = jax.vmap(jax.vmap(lambda key: value(10**6, key)))
    with pytest.raises(MemoryError, match=r"in a batch of 1,000.*Use motes\.batch"):
        batched(jax.random.split(key, (1000, 1000)))
    with pytest.raises(MemoryError, match="fewer steps"):
        motes.simulate(Autoregression(), 10**14, key=key)
