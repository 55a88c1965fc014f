"""The block filter, its gradient, and its iterated form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import motes
from motes import distributions as dist
from motes.estimators import IteratedFiltering
from tests import models, oracles

Y = np.stack([models.series(12, gaps=(unit, 7), seed=unit) for unit in range(6)], 1)


class Independent(models.Autoregression):
    mu: jax.Array = motes.param(default=(0.0,) * 6)

    def initial(self, step):
        return dist.Normal(jnp.zeros(6), self.tau / jnp.sqrt(1 - self.rho**2))

    def observation(self, x, step):
        return dist.Normal(self.mu + x, self.sigma)


def kalman_sum(rho, tau, sigma, mu, y=Y):
    return sum(oracles.autoregression(own, rho, tau, sigma).llf for own in (y - mu).T)


@pytest.mark.slow_but("1")
@pytest.mark.parametrize("blocks", [1, 4, [[5, 0], [1], [2, 4], [3]]], ids=["1", "4", "lists"])
def test_independent_units_have_kalmans_value_and_score(blocks):
    algorithm, model = motes.BlockFilter(4000, blocks=blocks), Independent()

    def run(key):
        value_and_score = jax.value_and_grad(motes.log_likelihood)(model, Y, algorithm, key=key)
        return *value_and_score, motes.filter(model, Y, algorithm, key=key).mean

    values, scores, means = oracles.replicate(run, 48)
    point = 0.8, 0.6, 0.9, np.zeros(6)
    oracles.assert_mean(np.exp(values - kalman_sum(*point)), 1, error_below=0.06)
    exact = oracles.differences(kalman_sum, point)
    oracles.assert_mean(oracles.rows(scores), exact, error_below=0.3, slack=0.05)
    filtered = np.stack([oracles.autoregression(own).filtered_state[0] for own in Y.T], 1)
    oracles.assert_mean(means, filtered, error_below=0.02, slack=5e-3)


class Brownian(motes.Model):
    """Units on a circle, whose steps are correlated (Asfaw, Park, King and Ionides 2024)."""

    mixing: jax.Array

    def initial(self, step):
        return dist.Dirac(jnp.zeros(len(self.mixing)))

    def transition(self, x, step):
        return dist.Pushforward(lambda e: x + self.mixing @ e, dist.Normal(0 * x, 1.0))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def brownian(count):
    gaps = np.abs(np.arange(count)[:, None] - np.arange(count))
    return Brownian(jnp.asarray(0.4 ** np.minimum(gaps, count - gaps), float))


@pytest.mark.slow_but("10")
@pytest.mark.parametrize("count", [10, 20, 30, 40])
def test_correlated_brownian_motion_has_its_published_values(count, reference):
    data = motes.Data.from_frame(
        reference(f"spatial/brownian_{count}"),
        [f"Y{u + 1}" for u in range(count)],
        time="time",
        start=0,
    )
    published = reference("spatial/brownian_published").query(f"units == {count}")
    published = published.groupby("method")["log_likelihood"]

    def runs(algorithm):
        return oracles.replicate(
            lambda key: motes.log_likelihood(brownian(count), data, algorithm, key=key), 20
        )

    theirs, ours = published.get_group("bpf"), runs(motes.BlockFilter(2000, blocks=2))
    oracles.assert_mean(
        ours, theirs.mean(), error_below=0.5, slack=3 * ours.std() / len(theirs) ** 0.5
    )
    ensemble = runs(motes.EnsembleKalmanFilter(2000, square_root=True))
    oracles.assert_mean(
        ensemble + ensemble.var() / 2, published.get_group("kf").mean(), error_below=0.6
    )


def test_a_wide_model_that_collapses_is_told_which_filter_to_use(key):
    y = np.random.default_rng(0).normal(size=(6, 40)) * 2
    with pytest.warns(
        motes.MonteCarloWarning, match="collapsed.*BlockFilter.*EnsembleKalmanFilter"
    ):
        motes.filter(brownian(40), motes.Data(y, start=0), key=key)
    bounded = models.variant(
        Independent, observation=lambda _, x, step: dist.Uniform(x - 0.01, x + 0.01)
    )
    with pytest.warns(
        motes.CollapseWarning, match=r"Use BlockFilter\(\), if each unit is observed apart\.$"
    ):
        motes.log_likelihood(bounded, Y, key=key)


@pytest.mark.parametrize(
    ("observation", "y", "blocks", "message"),
    [
        (lambda x: dist.MultivariateNormal(x, jnp.eye(6)), Y, 1, "does not split by unit"),
        (lambda x: dist.Normal(x[:3], 1.0), Y[:, :3], 1, "has 6 units, but a row"),
        (lambda x: dist.Normal(x + jnp.roll(x, 1), 1.0), Y, 2, "a unit in another block"),
        (lambda x: dist.Normal(x, 1.0), Y, [[0, 1], [1, 2]], "each of the 6 units once"),
    ],
    ids=["joint", "fewer", "neighbour", "overlap"],
)
def test_a_model_that_does_not_split_is_refused(observation, y, blocks, message, key):
    model = models.variant(Independent, observation=lambda _, x, step: observation(x))
    with pytest.raises((TypeError, ValueError), match=message):
        motes.log_likelihood(model, y, motes.BlockFilter(100, blocks=blocks), key=key)


@pytest.mark.slow
def test_pieces_equal_the_whole_and_forecast(key, float64):
    model, algorithm = Independent(), motes.BlockFilter(2000)
    whole, first = (motes.filter(model, y, algorithm, key=key) for y in (Y, Y[:5]))
    second = motes.filter(model, Y[5:], algorithm, state=first.state)
    np.testing.assert_allclose(second.log_likelihood, whole.log_likelihood, rtol=1e-6)
    ahead = motes.forecast(model, second.state, 1, key=key, num_samples=4000).observations[:, 0]
    exact = [0.8 * oracles.autoregression(own).filtered_state[0, -1] for own in Y.T]
    np.testing.assert_allclose(ahead.mean(0), exact, atol=0.1)
    with pytest.raises(TypeError, match="would ignore resampling"):
        jax.grad(lambda model: motes.filter(model, Y, algorithm, key=key).mean.sum())(model)


class Counted(Independent):
    """The same law, in which `tau` cannot be a vector."""

    def transition(self, x, step):
        return dist.Normal(self.rho * x, jnp.reshape(self.tau, ()))


class Summed(Independent):
    """The same law, which a vector `tau` would change without an error."""

    def transition(self, x, step):
        return dist.Normal(self.rho * x, jnp.stack([self.tau, self.tau]).sum() / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (Independent, None),
        *((kind, IteratedFiltering(60)) for kind in (Independent, Counted, Summed)),
    ],
    ids=["gradient", "iterated", "iterated by block", "iterated with a sum"],
)
def test_shared_and_own_parameters_are_fitted(kind, method, key):
    y = np.stack([unit - 2 + models.series(40, seed=unit) for unit in range(6)], 1)
    best = optimize.minimize(lambda x: -kalman_sum(0.8, x[0], x[1], x[2:], y), [1, 1, *y.mean(0)])
    start, options = (
        kind(tau=1.5, sigma=0.4),
        dict(fixed="rho", method=method, standard_errors=False),
    )
    model = motes.fit(start, y, motes.BlockFilter(1000), key=key, **options).model
    reached = kalman_sum(0.8, float(model.tau), float(model.sigma), np.array(model.mu), y)
    assert reached > -best.fun - (0.3 if method is None else 1)
