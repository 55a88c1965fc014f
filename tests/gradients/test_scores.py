"""The consistent estimators against exact scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import motes
from benchmarks.timing import working_bytes
from examples.volatility import Volatility
from motes import distributions as dist
from motes.engine.scan import run_filter
from motes.filters.call import Call
from motes.gradients import MOP, Backward, Continuous, Marginal, Path
from motes.smoothers import history as walking
from tests import oracles, outside
from tests.models import (
    Autoregression,
    Chain,
    SimulatedAutoregression,
    Vector,
    series,
    variant,
    vector_series,
)
from tests.oracles import assert_mean, differences, flat, replicate, rows

both = pytest.mark.parametrize("gradient", [Backward(), MOP(1.0)], ids=["Backward", "MOP"])
every = pytest.mark.parametrize("gradient", [Backward(), MOP(1.0), Path(), Marginal()], ids=repr)
Y, POINT = series(12, gaps=[0, 5, 6]), [0.8, 0.6, 0.9]


def scores(model, data, gradient=None, *, algorithm=None, runs=100):
    algorithm = algorithm or motes.ParticleFilter(2000)
    if isinstance(gradient, Marginal):  # As many particles in all, and far fewer pairs.
        algorithm, runs = algorithm.resized(algorithm.num_particles // 4), 4 * runs
    score = jax.grad(motes.log_likelihood)
    return rows(replicate(lambda k: score(model, data, algorithm, key=k, gradient=gradient), runs))


@pytest.mark.slow_but("0.5-Backward", "0.5-MOP")
@both
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_kalman_score_with_missing_rows(gradient, threshold):
    algorithm = motes.ParticleFilter(4000, ess_threshold=threshold)
    expected = differences(lambda *p: oracles.autoregression(Y, *p).llf, POINT)
    assert_mean(
        scores(Autoregression(), Y, gradient, algorithm=algorithm, runs=400),
        expected,
        error_below=0.06,
    )


@pytest.mark.slow_but("Path()-None", "AlongPaths()-None", "Marginal()-None")
@pytest.mark.parametrize(
    ("gradient", "proposal"),
    [
        (Backward(centred=True), None),
        (Path(), None),
        (Marginal(), None),
        (Continuous(), None),
        (outside.KeptDerivative(), None),
        (outside.AlongPaths(), None),
        (Path(), motes.proposals.Laplace()),
        (Marginal(), motes.proposals.Laplace()),
    ],
    ids=repr,
)
def test_the_other_estimators_with_missing_rows(gradient, proposal):
    expected = differences(lambda *p: oracles.autoregression(Y, *p).llf, POINT)
    algorithm = motes.ParticleFilter(2000, proposal=proposal)
    found = scores(Autoregression(), Y, gradient, algorithm=algorithm, runs=150)
    # Marginal runs with a quarter of the particles, at which its bias of order T / N shows.
    slack = 4 * len(Y) / 500 if isinstance(gradient, Marginal) else 1e-5
    assert_mean(found, expected, error_below=0.06, slack=slack)


@pytest.mark.slow
def test_blending_lowers_the_error_however_narrow_the_noise():
    for tau, sigma, gain in ((0.6, 0.9, 1.5), (0.01, 0.9, 30), (1.5, 0.2, 0.95)):
        model, y = Autoregression(0.8, tau, sigma), series(12)
        expected = differences(lambda *p, y=y: oracles.autoregression(y, *p).llf, [0.8, tau, sigma])
        blended, centred = (
            scores(model, y, Backward(centred=one), runs=700)[:, 1] for one in (False, True)
        )
        assert_mean(blended, expected[1], error_below=0.02, slack=0.01)
        assert blended.std() < centred.std() / gain


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation",
    [
        lambda self, x, step: dist.Normal(jnp.where(x > 0, x + 1, x - 1), self.sigma),
        lambda self, x, step: dist.Normal(x % 1, self.sigma),
        lambda self, x, step: dist.Uniform(x - 3, x + 3),
        lambda self, x, step: dist.Density(lambda y: -((y - x) ** 2) - (y > x)),
    ],
)
def test_a_jump_in_the_state_is_never_differentiated_through(observation, key):
    def program(gradient):
        score = jax.grad(lambda model: motes.log_likelihood(model, Y, key=key, gradient=gradient))
        return str(jax.make_jaxpr(score)(variant(observation=observation))).count("\n")

    assert program(Backward()) == program(Backward(centred=True))


@pytest.mark.slow
def test_blending_in_a_joint_state_with_log_normal_and_discrete_parts():
    def law(mean, scale):
        return dist.Joint({"size": dist.LogNormal(mean, scale), "coin": dist.Binomial(1, 0.5)})

    model = variant(
        initial=lambda self, step: law(0.0, self.tau / jnp.sqrt(1 - self.rho**2)),
        transition=lambda self, x, step: law(self.rho * jnp.log(x["size"]), self.tau),
        observation=lambda self, x, step: dist.Normal(jnp.log(x["size"]), self.sigma),
    )
    expected = differences(lambda *p: oracles.autoregression(Y, *p).llf, POINT)
    assert_mean(scores(model, Y, runs=300), expected, error_below=0.015)


@pytest.mark.slow
@both
def test_matrices_and_partly_missing_rows_in_float64(gradient, float64):
    y, model = vector_series(), Vector()
    expected = differences(lambda *p: oracles.vector(y, *p).llf, jax.tree.leaves(model))
    assert_mean(scores(model, y, gradient), expected, error_below=0.08)


@pytest.mark.slow
@every
def test_discrete_states(gradient):
    y, model = series(10), Chain()
    expected = differences(lambda *p: oracles.chain(y, *p), jax.tree.leaves(model))
    assert_mean(scores(model, y, gradient), expected, error_below=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [Backward(), MOP(1.0), Marginal()], ids=repr)
@pytest.mark.parametrize("start", [None, -1])
def test_a_parameter_as_the_initial_state(gradient, start):
    model, y = variant(initial=lambda self, step: dist.Dirac(2 * self.tau)), series(6)

    def exact(rho, tau, sigma):
        first = (2 * tau, 0) if start is None else (2 * tau * rho, tau**2)
        return oracles.kalman(
            y, a=rho, q=tau**2, c=1, r=sigma**2, mean=first[0], covariance=first[1]
        ).llf

    got = scores(model, motes.Data(y, start=start), gradient)
    assert_mean(got, differences(exact, POINT), error_below=0.03)


@pytest.mark.slow
@both
def test_derivatives_in_the_data(gradient):
    model = variant(observation=lambda self, x, step: dist.Normal(x + step.inputs, self.sigma))

    def value(inputs, key):
        return motes.log_likelihood(model, motes.Data(Y, inputs=inputs), key=key, gradient=gradient)

    expected = differences(lambda shift: oracles.autoregression(Y - shift).llf, [np.zeros(12)])
    got = replicate(lambda key: jax.grad(value)(jnp.zeros(12), key), 100)
    assert_mean(got, expected, error_below=0.01)


@pytest.mark.slow
def test_defaults(key):
    for model, named in ((Autoregression(), Backward()), (SimulatedAutoregression(), MOP(1.0))):
        fn = jax.value_and_grad(motes.log_likelihood)
        value, score = fn(model, Y, key=key)
        np.testing.assert_array_equal(flat(score), flat(fn(model, Y, key=key, gradient=named)[1]))
        assert value == pytest.approx(motes.log_likelihood(model, Y, key=key))


@pytest.mark.slow
def test_default_with_a_deterministic_part():
    model = variant(
        initial=lambda self, step: dist.Joint((dist.Normal(0, 1), dist.Normal(0, 1))),
        transition=lambda self, x, step: dist.Joint(
            (dist.Dirac(self.rho * x[0] + x[1]), dist.Normal(0.5 * x[1], self.tau))
        ),
        observation=lambda self, x, step: dist.Normal(x[0], self.sigma),
    )

    def exact(rho, tau, sigma):
        matrices = {"a": [[rho, 1], [0, 0.5]], "q": np.diag([0, tau**2]), "c": [1, 0]}
        return oracles.kalman(Y, **matrices, r=sigma**2, mean=[0, 0], covariance=np.eye(2)).llf

    assert_mean(scores(model, Y), differences(exact, POINT), error_below=0.05)


@pytest.mark.slow
def test_default_when_a_parameter_moves_the_support():
    model = variant(
        initial=lambda self, step: dist.Uniform(0, self.rho),
        transition=lambda self, x, step: dist.Uniform(-self.tau, self.tau),
    )
    y, cdf = np.array([1.0, -1.5, 2.0]), stats.norm.cdf

    def exact(rho, tau, sigma):
        low, high = np.array([0, -tau, -tau]), np.array([rho, tau, tau])
        return np.log((cdf(high, y, sigma) - cdf(low, y, sigma)) / (high - low)).sum()

    assert_mean(scores(model, y), differences(exact, POINT), error_below=0.02)


@pytest.mark.slow
def test_a_model_that_is_undefined_where_nothing_is_observed(key):
    model = variant(
        transition=lambda self, x, step: dist.Normal(
            self.rho * x, self.tau * step.index / step.index
        ),
        observation=lambda self, x, step: dist.Normal(x, self.sigma / jnp.sqrt(step.inputs)),
    )
    data = motes.Data(Y, inputs=1.0 * ~np.isnan(Y))
    score = jax.grad(motes.log_likelihood)
    for options in (
        {"gradient": Backward()},
        {"gradient": MOP()},
        {"algorithm": motes.KalmanFilter()},
    ):
        expected = flat(score(Autoregression(), Y, key=key, **options))
        np.testing.assert_allclose(
            flat(score(model, data, key=key, **options)), expected, atol=0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0, 0.7, 1])
def test_mop_equals_autodiff_of_its_recursion(alpha, key, float64):
    """The recursion of Tan, Hooker and Ionides, on the noise and ancestors of our own run."""

    y, algorithm = series(6), motes.ParticleFilter(20, ess_threshold=1)
    call = Call.of(Autoregression(), y, algorithm, key)
    first = call.init()
    _, history = run_filter(call.step, first, call.timeline, keep=lambda run, outcome: outcome)
    noises = (history.belief.particles - 0.8 * history.detail.selection.parents) / 0.6

    def recursion(point):
        rho, tau, sigma = point
        x, carried, total = first.belief.particles * tau / jnp.sqrt(1 - rho**2), jnp.zeros(20), 0
        for t, ancestors in enumerate(history.detail.selection.ancestors):
            x = rho * x[ancestors] + tau * noises[t] if t else x
            v, m = alpha * carried[ancestors], jax.scipy.stats.norm.logpdf(y[t], x, sigma)
            total += jax.nn.logsumexp(v + m) - jax.nn.logsumexp(v)
            carried = v + m - jax.lax.stop_gradient(m)
        return total

    got = jax.grad(motes.log_likelihood)(
        Autoregression(), y, algorithm, key=key, gradient=MOP(alpha)
    )
    np.testing.assert_allclose(flat(got), jax.jit(jax.grad(recursion))(jnp.array(POINT)), rtol=1e-9)


@pytest.mark.slow
def test_pound_dollar_loss_and_spread(reference):
    y, point = reference("pound_dollar")["ret_demeaned"].to_numpy(), [-0.8, 0.95, 0.25]
    information = oracles.volatility_information(y, [-0.91933, 0.97413, 0.17148])
    errors = scores(Volatility(*point), y, algorithm=motes.ParticleFilter(1000))
    errors = errors - np.array([-6.239, 37.193, -29.881])
    assert np.einsum("ri,ij,rj->", errors, np.linalg.inv(information), errors) / 200 < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "size", "runs", "error_below"),
    [
        (Backward(), 2000, 30, [0.1, 2, 1]),
        (MOP(1.0), 4000, 100, [1, 8, 4]),
        (Path(), 4000, 30, [0.2, 8, 12]),
        (Marginal(), 1000, 13, [0.1, 3, 4]),
        (Continuous(), 1000, 10, [0.3, 4, 3]),
    ],
    ids=repr,
)
def test_the_exact_pound_dollar_score(reference, gradient, size, runs, error_below):
    y, algorithm = reference("pound_dollar")["ret_demeaned"].to_numpy(), motes.ParticleFilter(size)
    score = jax.jit(jax.grad(motes.log_likelihood))
    found = [
        flat(score(Volatility(-0.8, 0.95, 0.25), y, algorithm, key=key, gradient=gradient))
        for key in jax.random.split(jax.random.key(0), runs)
    ]
    assert_mean(found, [-6.239, 37.193, -29.881], error_below=np.array(error_below))


@pytest.mark.slow
@both
def test_a_long_gradient_is_checkpointed(gradient, key, monkeypatch):
    def score(model, y, algorithm):
        fn = jax.grad(motes.log_likelihood, (0, 1))
        return fn(model, y, algorithm, key=key, gradient=gradient)

    long = jax.jit(score).lower(Autoregression(), np.zeros(200_000), motes.ParticleFilter(50_000))
    assert working_bytes(long) < 1e9  # whole, it would be 120 GB

    arguments = (Autoregression(), series(23), motes.ParticleFilter(64))
    whole = score(*arguments)
    monkeypatch.setattr(walking, "HISTORY_BUDGET", 1)
    jax.clear_caches()
    np.testing.assert_allclose(flat(score(*arguments)), flat(whole), rtol=1e-4, atol=1e-5)
    jax.clear_caches()


@pytest.mark.slow
def test_forward_mode_agrees(key):
    def value(model):
        return motes.log_likelihood(model, Y, key=key)

    forward, reverse = jax.jacfwd(value)(Autoregression()), jax.grad(value)(Autoregression())
    np.testing.assert_allclose(flat(forward), flat(reverse), rtol=1e-5)
