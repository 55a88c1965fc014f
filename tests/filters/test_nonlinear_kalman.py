"""The filters that approximate with normal laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman as filterpy
from scipy import stats

import motes
from motes import distributions as dist
from tests import oracles
from tests.models import Autoregression, Vector, series, variant, vector_series
from tests.oracles import assert_mean, differences, flat, replicate

EKF, UKF, CKF = (
    motes.ExtendedKalmanFilter(),
    motes.UnscentedKalmanFilter(),
    motes.CubatureKalmanFilter(),
)
ENSEMBLE = motes.EnsembleKalmanFilter(2000)


def named(*algorithms):
    return pytest.mark.parametrize("algorithm", algorithms, ids=lambda one: type(one).__name__)


def disguised(x):
    """The identity, in a form that the traced program does not show to be linear."""
    return jnp.clip(x, -1e12, 1e12)


class Disguised(Vector):
    """With a pytree state, and noise that enters through a function."""

    def initial(self, step):
        return dist.Joint({"u": dist.Normal(0.5, 1.0), "v": dist.Normal(-0.5, 1.0)})

    def transition(self, x, step):
        mean = self.a @ disguised(jnp.array([x["u"], x["v"]]))
        return dist.Pushforward(
            lambda noise: dict(zip("uv", disguised(mean + noise), strict=True)),
            dist.MultivariateNormal(jnp.zeros(2), self.q),
        )

    def observation(self, x, step):
        return super().observation(disguised(jnp.array([x["u"], x["v"]])), step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "model"),
    [(EKF, Disguised), (UKF, Disguised), (CKF, Disguised), (motes.GaussianSumFilter(3), Vector)],
    ids=["extended", "unscented", "cubature", "sum"],
)
def test_a_linear_model_with_gaps_equals_statsmodels(algorithm, model):
    y = vector_series()
    exact = oracles.vector(y, *jax.tree.leaves(Vector()))
    got = motes.filter(model(), y, algorithm)
    np.testing.assert_allclose(got.log_likelihood_increments, exact.llf_obs, atol=2e-5)
    np.testing.assert_allclose(oracles.rows(got.mean), exact.filtered_state.T, atol=2e-5)
    variances = np.diagonal(exact.filtered_state_cov)
    np.testing.assert_allclose(oracles.rows(got.variance), variances, atol=2e-5)


@pytest.mark.slow
def test_the_ensemble_nears_statsmodels():
    y = vector_series()
    exact = oracles.Exact.of(oracles.vector(y, *jax.tree.leaves(Vector())))
    runs = replicate(lambda key: motes.filter(Disguised(), y, ENSEMBLE, key=key), 100)
    oracles.assert_filters(runs, exact, error_below=0.02, bias=2e-3)


def swing(x, pull, xp=np):
    return xp.stack([x[0] + 0.3 * x[1], x[1] - pull * xp.sin(x[0])])


def sight(x, xp=np):
    return xp.stack([xp.sin(x[0]), x[0] * x[1]])


Q, R, START = np.array([[0.02, 0.01], [0.01, 0.05]]), np.diag([0.1, 0.3]), np.array([1.0, 0.0])
SWINGS = np.random.default_rng(0).normal(size=(12, 2)) * 0.4 + [0.5, -0.2]


class Pendulum(motes.Model):
    pull: jax.Array = motes.param(default=0.4)

    def initial(self, step):
        return dist.Normal(START, 0.5)

    def transition(self, x, step):
        return dist.MultivariateNormal(swing(x, self.pull, jnp), Q)

    def observation(self, x, step):
        return dist.MultivariateNormal(sight(x, jnp), R)


def filterpy_extended(pull):
    method = filterpy.ExtendedKalmanFilter(2, 2)
    method.predict_x = lambda u: setattr(method, "x", swing(method.x, pull))

    def step(y):
        method.F = np.array([[1, 0.3], [-pull * np.cos(method.x[0]), 1]])
        method.predict()
        method.update(y, lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]), sight)

    return method, step


def filterpy_unscented(*settings):
    def make(pull):
        points = filterpy.MerweScaledSigmaPoints(2, *settings)
        method = filterpy.UnscentedKalmanFilter(2, 2, 1, sight, lambda x, _: swing(x, pull), points)

        def step(y):
            method.predict()
            # Releases differ in whether they redraw the points once the noise is added.
            method.sigmas_f = points.sigma_points(method.x, method.P)
            method.update(y)

        return method, step

    return make


def by_filterpy(make, pull):
    (method, step), rows = make(pull), []
    method.x, method.P, method.Q, method.R = START, np.eye(2) / 4, Q, R
    for y in SWINGS:
        step(y)
        evidence = stats.multivariate_normal.logpdf(method.y, cov=method.S)
        rows.append([evidence, *method.x, *np.diag(method.P)])
    return np.array(rows)


@pytest.mark.slow_but("extended")
@pytest.mark.parametrize(
    ("algorithm", "peer"),
    [
        (EKF, filterpy_extended),
        (UKF, filterpy_unscented(1, 2, 0)),
        (motes.UnscentedKalmanFilter(0.3, 2, 1), filterpy_unscented(0.3, 2, 1)),
        (CKF, filterpy_unscented(1, 0, 0)),
    ],
    ids=["extended", "unscented", "scaled", "cubature"],
)
def test_a_nonlinear_model_equals_filterpy_and_so_does_its_score(algorithm, peer, float64):
    def run(model):
        result = motes.filter(model, motes.Data(SWINGS, start=-1), algorithm)
        return result.log_likelihood, result

    score, got = jax.jit(jax.jacfwd(run, has_aux=True))(Pendulum())
    ours = np.c_[got.log_likelihood_increments, got.mean, got.variance]
    np.testing.assert_allclose(ours, by_filterpy(peer, 0.4), atol=1e-10)
    expected = differences(lambda pull: by_filterpy(peer, pull)[:, 0].sum(), [0.4])
    np.testing.assert_allclose(flat(score), expected, rtol=1e-6)


@pytest.mark.slow
@named(EKF, UKF)
def test_variances_stay_positive_in_float32_from_a_diffuse_start(algorithm):
    model = variant(
        initial=lambda self, step: dist.Normal(jnp.zeros(2), 1e3),
        transition=lambda self, x, step: dist.Normal(
            disguised(jnp.array([x[0] + x[1], x[1]])), 1e-4
        ),
        observation=lambda self, x, step: dist.Normal(disguised(x[0]), 1e-3),
    )
    y = 1e-3 * np.random.default_rng(0).normal(size=200)
    matrices = {"a": [[1, 1], [0, 1]], "q": 1e-8 * np.eye(2), "c": [1, 0], "r": 1e-6}
    exact = oracles.kalman(y, **matrices, mean=[0, 0], covariance=1e6 * np.eye(2))
    got = motes.filter(model, y, algorithm)
    np.testing.assert_allclose(got.variance, np.diagonal(exact.filtered_state_cov), rtol=0.02)


def test_sigma_points_see_the_mean_and_variance_of_a_square():
    model = variant(
        initial=lambda self, step: dist.Dirac(1.0),
        transition=lambda self, x, step: dist.Pushforward(
            lambda noise: (x + noise) ** 2, dist.Normal(0.0, 0.5)
        ),
    )
    got, truth = motes.filter(model, [np.nan, np.nan], UKF), stats.ncx2(1, 4, scale=0.25)
    np.testing.assert_allclose([got.mean[1], got.variance[1]], truth.stats(), rtol=1e-5)


CONTAMINATED = variant(
    observation=lambda self, x, step: dist.Mixture(
        [dist.Normal(x, 0.3), dist.Normal(x + 1, 2.0)], probs=[0.7, 0.3]
    )
)


def contaminated(y):
    y = y[:, None]
    return oracles.autoregressive(
        lambda x: 0.7 * stats.norm.pdf(y, x, 0.3) + 0.3 * stats.norm.pdf(y, x + 1, 2)
    )


@pytest.mark.slow
def test_a_gaussian_sum_is_exact_until_it_merges_and_near_after():
    y = series(40, gaps=[2])
    exact, got = contaminated(y), motes.filter(CONTAMINATED, y, motes.GaussianSumFilter(8))
    assert got.state.run.belief.weights.log.shape == (8,)
    for ours, truth in ((got.mean, exact.mean), (got.variance, exact.variance)):
        np.testing.assert_allclose(ours[:5], truth[:5, 0], atol=1e-5)
        np.testing.assert_allclose(ours, truth[:, 0], atol=0.01)
    assert got.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)


@pytest.mark.slow
def test_a_gaussian_sum_follows_two_modes_that_one_normal_cannot():
    model = variant(
        transition=lambda self, x, step: dist.Normal(0.8 * x, 0.6),
        observation=lambda self, x, step: dist.Normal(x**2, 0.9),
    )
    y = series(15) ** 2
    exact = oracles.autoregressive(lambda x: stats.norm.pdf(y[:, None], x**2, 0.9))
    one, many = (motes.log_likelihood(model, y, f) for f in (EKF, motes.GaussianSumFilter()))
    assert abs(many - exact.log_likelihood) < abs(one - exact.log_likelihood) / 5


@pytest.mark.slow
def test_inflation_widens_the_prediction_and_a_simulator_suffices():
    model = variant(
        transition=lambda self, x, step: dist.Simulator(
            lambda key: 0.8 * x + 0.6 * jax.random.normal(key)
        )
    )
    algorithm, y = motes.EnsembleKalmanFilter(2000, inflation=1.5), series(2)
    runs = replicate(lambda key: motes.filter(model, y, algorithm, key=key), 50)
    variance, expected = 1.0, []
    for _ in y:
        expected.append(1 / (1 / (1.5**2 * variance) + 1 / 0.81))
        variance = 0.64 * expected[-1] + 0.36
    assert_mean(runs.variance, expected, error_below=0.004, slack=1e-3)


@named(EKF, UKF, motes.GaussianSumFilter(), ENSEMBLE)
@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: dist.Poisson(jnp.exp(x)), "Poisson, which is not normal"),
        (lambda x: dist.Normal(0.0, jnp.exp(x)), "only its variance depends on the state"),
    ],
    ids=["counts", "volatility"],
)
def test_other_observations_are_refused(algorithm, law, message, key):
    model = variant(observation=lambda self, x, step: law(x))
    with pytest.raises(TypeError, match=f"{message}.*ParticleFilter"):
        motes.log_likelihood(model, series(), algorithm, key=key)


def test_unusable_options_are_refused(float64):
    with pytest.raises(ValueError, match="could give a negative variance"):
        motes.filter(Pendulum(), SWINGS, motes.UnscentedKalmanFilter(1, 0, -1))
    with pytest.raises(ValueError, match="no use for `gradient`"):
        motes.log_likelihood(Autoregression(), series(), EKF, gradient=motes.gradients.MOP())
