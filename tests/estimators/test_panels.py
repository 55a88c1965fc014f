import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import motes
from motes import distributions as dist
from motes.estimators import EM, DirectSearch, IteratedFiltering, OnlineEM, RecursiveML
from tests import oracles

KALMAN = motes.KalmanFilter()
LENGTHS = {"York": 40, "Bath": 25, "Hull": 33}
NOISE = np.array([0.5, 0.8, 0.6])


class Town(motes.Model):
    rho: jax.Array = motes.param(motes.Interval(-1, 1), default=0.5)
    mu: jax.Array = motes.param(default=0.5)
    noise: float = 1.0

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.rho * x, 0.7)

    def observation(self, x, step):
        return dist.Normal(self.mu + x, self.noise)


class SimulatedTown(Town):
    def transition(self, x, step):
        return dist.Simulator(super().transition(x, step).sample)


class Bounded(Town):
    def observation(self, x, step):
        return dist.Joint((dist.Normal(self.mu + x, 1.0), dist.Uniform(0.0, self.noise)))


def _series():
    random, series = np.random.default_rng(0), {}
    for (label, length), mu, noise in zip(LENGTHS.items(), (2, -1, 0.5), NOISE, strict=True):
        x = [random.normal()]
        for _ in range(length - 1):
            x.append(0.6 * x[-1] + 0.7 * random.normal())
        series[label] = mu + np.array(x) + noise * random.normal(size=length)
    series["Bath"][[3, 24]] = np.nan
    return series


SERIES = _series()
PANEL = motes.Panel(SERIES, per_series=("mu", "noise"))
MODEL = PANEL.expand(Town(), mu=[1.5, -0.5, 0.0], noise=NOISE)
START = Town(noise=NOISE)


def exact(rho, mu, noise=NOISE):
    return sum(
        oracles.kalman(y - own, a=rho, q=0.49, c=1, r=scale**2, mean=0, covariance=1).llf_obs.sum()
        for y, own, scale in zip(SERIES.values(), mu, noise, strict=True)
    )


def height(model):
    return exact(float(model.rho), np.array(model.mu, float))


def spread_at(fn, point):
    return np.sqrt(np.diag(np.linalg.inv(-approx_hess(np.array(point, float), fn))))


def of_vector(point):
    return exact(point[0], point[1:])


def maximum(fn, start):
    """The peak, its height, and the standard errors there."""
    found = optimize.minimize(lambda point: -fn(point), start)
    return found.x, -found.fun, spread_at(fn, found.x)


@pytest.fixture(scope="module")
def peak():
    return maximum(of_vector, [0.5, 2, -1, 0.5])


def errors(fit):
    return np.append(fit.standard_errors["rho"], fit.standard_errors["mu"])


def score():
    return oracles.differences(exact, (MODEL.rho, MODEL.mu, NOISE))


def test_the_exact_likelihood_and_score_under_jit_and_vmap():
    both = jax.value_and_grad(lambda model, panel: motes.log_likelihood(model, panel, KALMAN))
    other = eqx.tree_at(lambda model: model.rho, MODEL, jnp.array(-0.2))
    models = jax.tree.map(lambda *leaves: jnp.stack(leaves), MODEL, other)
    values, scores = jax.jit(jax.vmap(both, (0, None)))(models, PANEL)
    np.testing.assert_allclose(values, [height(MODEL), height(other)], rtol=1e-5)
    np.testing.assert_allclose(oracles.rows(scores)[0], score(), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Town, SimulatedTown])
def test_the_particle_likelihood_and_score(kind):
    model, pf = kind(MODEL.rho, MODEL.mu, MODEL.noise), motes.ParticleFilter(2000)
    both = jax.value_and_grad(lambda model, key: motes.log_likelihood(model, PANEL, pf, key=key))
    values, scores = oracles.replicate(lambda key: both(model, key), 40)
    oracles.assert_mean(np.exp(values - height(MODEL)), 1, error_below=0.1)
    oracles.assert_mean(oracles.rows(scores), score(), error_below=0.6)


@pytest.mark.slow
def test_each_series_has_its_own_random_numbers():
    def variance(copies):
        panel, pf = motes.Panel([SERIES["Hull"][:8]] * copies), motes.ParticleFilter(50)
        run = oracles.replicate(lambda key: motes.log_likelihood(Town(), panel, pf, key=key), 1000)
        return run.var()

    # With one key for all, the ratio would be 16.
    assert 3 < variance(4) / variance(1) < 5.3


@pytest.mark.slow
def test_an_exact_fit_from_an_ordinary_start_and_its_profile(peak):
    fit = motes.fit(START, PANEL, KALMAN)
    assert fit.converged
    np.testing.assert_allclose(np.append(fit.model.rho, fit.model.mu), peak[0], atol=2e-3)
    np.testing.assert_allclose(fit.log_likelihood, peak[1], atol=1e-3)
    np.testing.assert_allclose(errors(fit), peak[2], rtol=0.02)
    assert list(fit.to_frame().index) == ["rho", "mu[0]", "mu[1]", "mu[2]"]

    pf, method = motes.ParticleFilter(500), IteratedFiltering(60)
    options = {"parameter": "mu[1]", "values": [0.0], "key": jax.random.key(0), "method": method}
    held = motes.profile(fit, PANEL, pf, **options).models
    _, best, _ = maximum(lambda point: exact(point[0], [point[1], 0, point[2]]), [0.5, 2, 0.5])
    assert held.mu[0, 1] == 0
    assert exact(float(held.rho[0]), np.array(held.mu[0], float)) > best - 0.3


@pytest.mark.slow
def test_a_direct_search_from_several_starts_with_a_parameter_fixed():
    starts = [START, Town(mu=[-3.0, 3.0, 1.0], noise=NOISE)]
    fit = motes.fit(START, PANEL, KALMAN, method=DirectSearch(), fixed="rho", starts=starts)
    point, _, spread = maximum(lambda mu: exact(0.5, mu), np.zeros(3))
    assert fit.model.rho == 0.5
    assert fit.starts.converged.all()
    np.testing.assert_allclose(fit.starts.model.mu, [point, point], atol=0.02)
    np.testing.assert_allclose(fit.standard_errors["mu"], spread, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "size", "shortfall"),
    # Over 12 keys, IF2 with 2,000 particles falls short by 0.16, with a deviation of 0.03.
    [(Town, None, 500, 0.1), (SimulatedTown, IteratedFiltering(), 2000, 0.3)],
    ids=["gradient", "iterated"],
)
def test_a_particle_fit(kind, method, size, shortfall, peak, key):
    fit = motes.fit(kind(noise=NOISE), PANEL, motes.ParticleFilter(size), key=key, method=method)
    assert fit.converged
    assert height(fit.model) > peak[1] - shortfall
    # Standard errors are the curvature at the estimate, and those of `mu` move quickly with `rho`.
    expected = spread_at(of_vector, np.append(fit.model.rho, fit.model.mu))
    np.testing.assert_allclose(errors(fit), expected, rtol=0.25)


@pytest.mark.slow
def test_failures_name_the_series_and_the_step(key):
    def panel(outlier):
        rows = {
            label: (np.zeros(length), np.full(length, 0.5)) for label, length in LENGTHS.items()
        }
        rows["Hull"][1][32] = outlier
        return motes.Panel(rows, per_series="noise")

    pf, model = motes.ParticleFilter(20), Bounded(noise=jnp.ones(3))
    with pytest.warns(motes.CollapseWarning, match="In series 'Hull': .* at step 32"):
        assert motes.log_likelihood(model, panel(2.0), pf, key=key) == -np.inf
    with pytest.raises(motes.ModelError, match=r"In series 'York': .*`observation`.* at step 0"):
        motes.log_likelihood(Bounded(noise=jnp.array([np.nan, 1, 1])), panel(0.5), pf, key=key)
    with pytest.warns(motes.CollapseWarning, match="In series 'Hull': .* at step 32"):
        fit = motes.fit(model, panel(2.0), pf, key=key, method=IteratedFiltering(10))
    assert not fit.converged
    assert "In series 'Hull': Every weight is zero at step 32" in fit.reason

    slope = jax.jit(jax.grad(lambda model, data: motes.log_likelihood(model, data, pf, key=key)))
    assert slope(model, panel(0.5)).mu != 0
    assert slope(model, panel(2.0)).mu == 0


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_table_is_split_and_put_in_time_order(library):
    table = {"town": ["b", "a", "b", "a", "b"], "week": [3, 7, 1, 5, 2], "cases": [1, 2, 3, 4, 5]}
    frame = library.DataFrame(table | {"rain": [10, 20, 30, 40, 50]})
    panel = motes.Panel.from_frame(frame, "town", "cases", "rain", "week", {"a": 4, "b": 0})
    assert panel.labels == ("b", "a")
    first, second = map(panel.series, panel.labels)
    assert (first.observations.tolist(), first.inputs.tolist()) == ([3, 5, 1], [30, 50, 10])
    assert (second.times.tolist(), second.start) == ([5, 7], 4)
    unlabelled = library.DataFrame(table | {"town": ["b", None, "b", "a", "b"]})
    with pytest.raises(ValueError, match="'town' has no label in row 1"):
        motes.Panel.from_frame(unlabelled, "town", "cases")
    repeated = library.DataFrame(table | {"week": [3, 7, 1, 7, 2]})
    with pytest.raises(ValueError, match=r"In series 'a': .*repeats the time"):
        motes.Panel.from_frame(repeated, "town", "cases", time="week")


def test_models_go_in_and_out_by_label():
    noise = pd.Series({"Hull": 3.0, "Leeds": 9.0, "York": 1.0, "Bath": 2.0})
    model = PANEL.expand(Town(), noise=noise)
    assert (model.noise.tolist(), model.mu.tolist()) == ([1, 2, 3], [0.5] * 3)
    one = PANEL.select(MODEL, "Bath")
    assert (one.rho, one.mu, one.noise) == (0.5, -0.5, np.float32(0.8))


def fitted(method):
    return lambda: motes.fit(MODEL, PANEL, key=jax.random.key(0), method=method)


def evaluated(model, panel=PANEL):
    return lambda: motes.log_likelihood(model, panel, KALMAN)


REFUSALS = [
    (lambda: motes.Panel([]), "empty. Give it at least one"),
    (lambda: motes.Panel(np.zeros((3, 5))), "Panel.from_frame"),
    (lambda: motes.Panel({"a": [1.0], "b": []}), "In series 'b': `data` is empty"),
    (lambda: motes.Panel([np.zeros(3), np.zeros((3, 2))]), "may differ only in length"),
    (lambda: motes.Panel(SERIES, per_series={"mu": [1, 2, 3]}), "values go in the model"),
    (evaluated(Town(), motes.Panel(SERIES, "nu")), r"'nu'.*\['rho', 'mu', 'noise'\]"),
    (evaluated(START), r"`mu`.* shape \(\).*panel.expand"),
    (evaluated(Town(mu=[0.0, 1.0], noise=NOISE)), r"`mu`.* 3 series.* shape \(2,\)"),
    (lambda: motes.fit(Town(), PANEL, KALMAN), r"`noise`.*panel.expand"),
    (lambda: PANEL.expand(Town(), rho=[0.1] * 3), r"\['rho'\].*`per_series`"),
    (lambda: PANEL.expand(Town(), mu=[0.1]), r"shape \(1,\).* each of the 3"),
    (lambda: PANEL.expand(Town(), mu={"York": 0.1}), "no value for the series 'Bath', 'Hull'"),
    (lambda: PANEL.select(MODEL, "Leeds"), "no series 'Leeds'.*'York'"),
    *[(fitted(one), "one series.*IteratedFiltering") for one in (EM(), OnlineEM(), RecursiveML())],
]


@pytest.mark.parametrize(("call", "message"), REFUSALS)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "verb",
    [
        motes.filter,
        motes.smooth,
        motes.simulate,
        motes.tune,
        motes.check,
        motes.observed_information,
        lambda model, data, key: motes.smooth_sum(lambda *_: 0.0, model, data, key=key),
        motes.backtest,
    ],
)
def test_the_other_verbs_refuse_a_panel(verb, key):
    with pytest.raises(TypeError, match=r"given a Panel.*panel.series\(label\)"):
        verb(MODEL, PANEL, key=key)
