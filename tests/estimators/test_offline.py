"""EM, iterated filtering and direct search, against exact maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motes
from examples.volatility import Volatility
from motes import distributions as dist
from motes.core.parameters import Space
from motes.estimators import EM, DirectSearch, GradientAscent, IteratedFiltering
from motes.estimators.objective import Objective
from motes.filters.call import Call
from tests import oracles
from tests.models import Autoregression, Level, Vector, series, variant
from tests.oracles import flat

KALMAN, Y = motes.KalmanFilter(), series(60, gaps=[0, 7, 8])
METHODS = [EM(), IteratedFiltering(), DirectSearch()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda one: type(one).__name__)


def nile_shortfall(model, y):
    return (
        -641.585578 - oracles.kalman(y, a=1, q=model.q, c=1, r=model.h, mean=0, covariance=1e7).llf
    )


@pytest.mark.parametrize("method", [*METHODS, GradientAscent()], ids=lambda one: type(one).__name__)
def test_nile(reference, method, key):
    y = reference("nile")["volume"]
    fit = motes.fit(Level(100, 1e5), y, key=key, method=method)
    assert fit.converged
    assert nile_shortfall(fit.model, y) < 0.2
    assert abs(fit.log_likelihood + 641.585578) < 0.2 + 4.5 * fit.log_likelihood_error < 1
    assert fit.standard_errors["h"] == pytest.approx(3146, rel=0.25)
    assert fit.standard_errors["q"] / fit.model.q == pytest.approx(1280 / 1469, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[::2], ids=lambda one: type(one).__name__)
def test_nile_by_kalman(reference, method):
    y = reference("nile")["volume"]
    fit = motes.fit(Level(100, 1e5), y, KALMAN, method=method)
    assert fit.converged
    assert nile_shortfall(fit.model, y) < 1e-3
    assert np.diff(fit.trace.log_likelihood).min() > -2e-4
    np.testing.assert_allclose(flat(fit.standard_errors), [3146, 1280], rtol=0.03)


@pytest.mark.slow
@every_method
def test_pound_dollar(reference, method, key):
    y = reference("pound_dollar")["ret_demeaned"]
    fit = motes.fit(Volatility(0, 0.8, 0.5), y, key=key, method=method)
    assert oracles.volatility(fit.model, y) > -918.6526 - 0.5


@pytest.mark.slow
def test_one_step_of_em_is_the_textbook_one(float64):
    model = variant(initial=lambda self, step: dist.Normal(0.0, 1.0))
    exact = oracles.kalman(Y, a=0.8, q=0.36, c=1, r=0.81, mean=0, covariance=1)
    mean, variance = np.squeeze(oracles.smoothed(exact))
    squares, cross = mean**2 + variance, oracles.lagged_products(exact).item()
    rho = cross / squares[:-1].sum()
    tau = np.sqrt((squares[1:].sum() - rho * cross) / 59)
    sigma = np.sqrt(np.nanmean((Y - mean) ** 2 + variance))
    fit = motes.fit(model, Y, KALMAN, method=EM(num_steps=1))
    np.testing.assert_allclose(flat(fit.model), [rho, tau, sigma], rtol=1e-4)


class Textbook(Autoregression):
    """Its closed form knows nothing of the stationary start."""

    def sufficient_statistics(self, x_prev, x, y, step):
        error = jnp.where(jnp.isnan(y), self.sigma**2, (y - x) ** 2)
        return x_prev**2, x_prev * x, x**2, error

    def m_step(self, statistics):
        before, cross, after, error = statistics
        rho = cross / before
        return {"rho": rho, "tau": jnp.sqrt(after - rho * cross), "sigma": jnp.sqrt(error)}


def maximum(y, **held):
    def loss(point):
        return -oracles.autoregression(
            y, **(dict(zip(("rho", "tau", "sigma"), point, strict=True)) | held)
        ).llf

    return -optimize.minimize(
        loss, [0.8, 0.6, 0.9], bounds=[(-0.99, 0.99), (0.01, 9), (0.01, 9)]
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "fixed", "within"), [(KALMAN, (), 1e-3), (KALMAN, "rho", 1e-3), (None, (), 0.05)]
)
def test_a_closed_form_reaches_the_true_maximum(algorithm, fixed, within, key):
    y = np.r_[4.0, Y[1:]]
    fit = motes.fit(Textbook(0.7), y, algorithm, key=key, method=EM(), fixed=fixed)
    best = maximum(y, **({"rho": 0.7} if fixed else {}))
    assert oracles.autoregression(y, *flat(fit.model)).llf > best - within
    assert fit.converged


@pytest.mark.slow
def test_a_bad_m_step_keeps_the_last_good_estimate():
    model = variant(
        Textbook, m_step=lambda self, _: {"rho": 2.0 * self.rho, "tau": 1.0, "sigma": 1.0}
    )
    fit = motes.fit(type(model)(0.3), Y, KALMAN, method=EM())
    assert not fit.converged
    assert "NaN" in fit.reason
    assert 0.5 < fit.model.rho < 0.7  # One doubling, and the first row's pull.
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.slow
def test_mistakes_in_a_closed_form():
    def fit(**methods):
        return motes.fit(variant(Textbook, **methods), Y, KALMAN, method=EM(num_steps=1))

    with pytest.raises(ValueError, match="must give `sigma`"):
        fit(m_step=lambda self, _: {"rho": 0.5, "tau": 1.0})
    with pytest.raises(TypeError, match="dict of new values"):
        fit(m_step=lambda self, _: self)
    with pytest.raises(motes.ModelError, match=r"`sufficient_statistics` gave NaN.*missing"):
        fit(sufficient_statistics=lambda self, x_prev, x, y, step: (x**2, x * x_prev, x**2, y**2))


@pytest.mark.slow
def test_em_with_many_parameters_climbs():
    size = 8
    model = motes.models.LinearGaussian(0.1 * np.eye(size), 1.0, 1.0, 0.5)
    y, fixed = (
        np.stack([series(80, seed=n) for n in range(size)], 1),
        ("observation_matrix", "observation_covariance"),
    )
    numerical, closed = (
        motes.fit(model, y, KALMAN, method=EM(num_steps=2, closed_form=one), fixed=fixed)
        for one in (False, True)
    )
    assert numerical.log_likelihood == pytest.approx(float(closed.log_likelihood), abs=0.05)
    assert not closed.converged
    assert "still rising" in closed.reason


class Stepping(motes.Model):
    """A count of coin tosses, seen with noise. No gradient passes the tosses."""

    chance: jax.Array = motes.param(motes.Interval(0, 1), default=0.7)
    start: jax.Array = motes.param(default=2.0)

    def initial(self, step):
        return dist.Dirac(self.start)

    def transition(self, x, step):
        return dist.Simulator(lambda key: x + jax.random.bernoulli(key, self.chance))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.mark.slow
def test_iterated_filtering_is_the_default_where_no_gradient_reaches(key):
    random = np.random.default_rng(0)
    y = 0.5 + np.cumsum(np.r_[0, random.random(59) < 0.3]) + random.normal(size=60)

    def exact(point):
        moves = (1 - point[0]) * np.eye(60) + point[0] * np.eye(60, k=1)
        return oracles.forward(
            np.eye(60)[0], moves, oracles.stats.norm.pdf(y[:, None], point[1] + np.arange(60))
        )

    best = optimize.minimize(
        lambda point: -exact(point), [0.3, 0.5], bounds=[(0.01, 0.99), (-3, 3)]
    )
    fit = motes.fit(Stepping(), y, key=key)
    assert exact(flat(fit.model)) > -best.fun - 0.2
    assert fit.standard_errors["chance"] == pytest.approx(np.sqrt(0.21 / 59), rel=0.3)
    with pytest.raises(ValueError, match=r"No gradient reaches `chance`.*IteratedFiltering"):
        motes.fit(Stepping(), y, key=key, method=GradientAscent())


@pytest.mark.slow
def test_the_correction_removes_most_of_the_bias_of_the_logarithm(key):
    model, algorithm, bias = Autoregression(), motes.ParticleFilter(30), {}
    objective = Objective(Call.of(model, Y, algorithm, key), Space(model), None)
    for corrects in (False, True):
        smooth = DirectSearch(corrects_bias=corrects)._continuous(objective)
        values = smooth.repeated(Space(model).origin(), 0, 3000, False).values
        bias[corrects] = np.mean(values) - oracles.autoregression(Y).llf
        assert np.std(values) / np.sqrt(3000) < 0.03
    assert bias[False] < -0.5
    assert abs(bias[True]) < -bias[False] / 2


@pytest.mark.slow
@every_method
def test_under_jit_and_vmap(method, key):
    def fitted(y):
        fit = motes.fit(
            Autoregression(0.1),
            y,
            motes.ParticleFilter(200),
            key=key,
            method=method,
            fixed=("tau", "sigma"),
        )
        return fit.model.rho

    found = jax.jit(jax.vmap(fitted))(motes.Data.stack([Y, Y[:40]]))
    for rho, y in zip(found, (Y, Y[:40]), strict=True):
        assert oracles.autoregression(y, float(rho)).llf > maximum(y, tau=0.6, sigma=0.9) - 0.2


@pytest.mark.slow_but("IteratedFiltering", "DirectSearch")
@every_method
def test_a_model_that_fails_at_the_start_raises(method, key):
    model = variant(observation=lambda self, x, step: dist.Normal(x, -self.sigma))
    with pytest.raises(motes.ModelError, match="`observation`"):
        motes.fit(model, Y[:3], motes.ParticleFilter(10), key=key, method=method)


@pytest.mark.slow
def test_refusals(key):
    def fit(method, model=None, algorithm=None, y=Y, **options):
        return motes.fit(model or Autoregression(), y, algorithm, key=key, method=method, **options)

    with pytest.raises(TypeError, match=r"EM needs densities.*IteratedFiltering"):
        fit(EM(), Stepping())
    with pytest.raises(ValueError, match=r"`tau` sets a state exactly"):
        fit(EM(), variant(initial=lambda self, step: dist.Dirac(self.tau)))
    with pytest.raises(TypeError, match="no proposal"):
        fit(IteratedFiltering(), algorithm=KALMAN)
    with pytest.raises(ValueError, match=r"`scale` names \['phi'\]"):
        fit(IteratedFiltering(scale={"phi": 0.1}))
    with pytest.raises(ValueError, match="no use for `gradient`"):
        fit(IteratedFiltering(), gradient=motes.gradients.MOP())
    with pytest.raises(TypeError, match=r"one number.*OptimalTransport.*IteratedFiltering"):
        fit(DirectSearch(), Vector(), y=np.zeros((3, 3)))
    with pytest.raises(ValueError, match=r"`state` must be the `.state` of a result"):
        fit(EM(), state=object())
    with pytest.raises(ValueError, match="no use for `num_runs`"):
        fit(DirectSearch(num_runs=3), algorithm=KALMAN)
    with pytest.raises(TypeError, match="one number"):
        fit(EM(), Vector(), y=np.zeros((3, 3)), gradient=motes.gradients.Continuous())
    with pytest.raises(TypeError, match="`smoother`"):
        EM(motes.smoothers.PaRIS())
