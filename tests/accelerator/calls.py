"""What is lowered and compiled for a GPU: every verb, and models with code of a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import motes
from motes import distributions as dist
from motes.accelerator.control import ROWS_IN_BLOCK
from tests import verbs
from tests.models import Chain, series
from tests.samplers.conjugate import Noisy

ROWS = len(verbs.Y)


class Tracking(motes.Model):
    """It has a product of matrices, a branch and a gather, none of which motes wrote."""

    matrix: jax.Array = motes.param(default=0.9 * np.eye(32))
    scales: jax.Array = motes.param(motes.Positive(), default=np.ones(3))

    def initial(self, step):
        return dist.Normal(jnp.zeros(32), 1.0)

    def transition(self, x, step):
        shift = lax.cond(step.index % 2 == 0, lambda: jnp.sin(x), lambda: jnp.cos(x))
        return dist.Normal(self.matrix @ x + shift, 1.0)

    def observation(self, x, step):
        return dist.Normal(x[0], self.scales[(step.index + jnp.arange(4)) % 3].mean())


class Seasonal(Noisy):
    def transition(self, x, step):
        table = motes.dynamics.Covariates(np.arange(9.0), np.arange(9.0))

        def part(x, step):
            return dist.Normal(x * self.rho, self.q + table(step.time))

        return motes.dynamics.SubSteps(part, x, step, step_size=0.45)


def four_states():
    return motes.models.LinearGaussian(0.9 * jnp.eye(4), jnp.eye(4), jnp.ones((1, 4)), jnp.eye(1))


def in_a_batch(n, key):
    data = motes.Data.stack([verbs.Y, verbs.Y[:3], verbs.Y[:4]])

    def one(data, key):
        return motes.log_likelihood(Noisy(), data, verbs.PF(n), key=key)

    return motes.batch(one)(data, jax.random.split(key, 3))


def with_every_fault(n, key):
    """Plain JAX, in which the reader must find what it looks for."""

    def row(x, place):
        x = lax.cond(x[0, 0] > 0, jnp.sort, lambda x: x @ x, x)
        x = lax.while_loop(lambda x: x[0, 0] > 1, jnp.sin, x)
        return x.at[place].add(x), None

    places = jax.random.randint(key, (ROWS, 64), 0, 64)
    return lax.scan(row, jax.random.normal(key, (64, 64)), places)[0]


def in_tf32(n, key):
    with jax.default_matmul_precision("tensorfloat32"):
        return verbs.filtering(verbs.PF, Tracking)(n, key)


class Columns(Noisy):
    def initial(self, step):
        return dist.Normal(jnp.zeros(4), 1.0)


def count_draws(n, key):
    def one(key, mean):
        laws = [dist.Poisson(mean), dist.Binomial(99, 1 / mean), dist.NegativeBinomial(mean, 5.0)]
        laws += [dist.Multinomial(9, jnp.ones(3) / 3), dist.Categorical(logits=jnp.full(3, mean))]
        return [law.sample(key) for law in (*laws, dist.Gamma(mean, 1.0), dist.Beta(mean, 2.0))]

    return jax.vmap(one)(jax.random.split(key, n), jnp.linspace(1, 40, n))


def on_a_minibatch(n, key):
    """So few particles, and so many parameters, that JAX transposes the whole filter."""

    def one(model, y, key):
        gradient = motes.gradients.Soft()
        return motes.log_likelihood(model, y, verbs.PF(8), key=key, gradient=gradient)

    rows, keys = jax.random.normal(key, (3, ROWS + 1)), jax.random.split(key, 3)
    return jax.grad(lambda model: jax.vmap(one, (None, 0, 0))(model, rows, keys).sum())(Tracking())


def exactly(algorithm, model=Noisy):
    return lambda n, key: motes.filter(model(), jax.random.normal(key, (5,)), algorithm)


CALLS = verbs.WITH_A_CLOUD | {
    "simulate": lambda n, key: jax.vmap(lambda key: motes.simulate(Noisy(), 5, key=key))(
        jax.random.split(key, n)
    ),
    "count draws": count_draws,
    "filter, a batch": lambda n, key: jax.vmap(verbs.bootstrap(), (None, 0))(
        n, jax.random.split(key, 3)
    ),
    "filter, kalman": exactly(motes.KalmanFilter()),
    "filter, extended kalman": exactly(motes.ExtendedKalmanFilter(), motes.models.Growth),
    "filter, sigma points": exactly(motes.UnscentedKalmanFilter()),
    "filter, gaussian sum": exactly(motes.GaussianSumFilter(2)),
    "filter, finite": exactly(motes.FiniteStateFilter(), Chain),
    "filter": verbs.bootstrap(),
    "filter, kalman of four states": lambda n, key: motes.filter(
        four_states(), jax.random.normal(key, (ROWS, 1)), motes.KalmanFilter()
    ),
    "filter, sir": verbs.filtering(
        verbs.PF, motes.models.SIR, motes.Data(np.arange(ROWS), start=-1)
    ),
    "filter, a user's code": verbs.filtering(verbs.PF, Tracking),
    "filter, padded": verbs.filtering(
        verbs.PF, data=jax.tree.map(lambda x: x[1], motes.Data.stack([verbs.Y, series(3)]))
    ),
    "filter, block": verbs.filtering(motes.BlockFilter, Columns, np.ones((ROWS, 4))),
    "filter, laplace": exactly(motes.LaplaceFilter()),
    "log_likelihood, a padded batch": in_a_batch,
    "score, a user's code": verbs.score(model=Tracking),
    "score, covariates": verbs.score(model=Seasonal),
    "score, kalman": lambda n, key: jax.grad(motes.log_likelihood)(
        Noisy(), jax.random.normal(key, (ROWS,)), motes.KalmanFilter()
    ),
    "score, a minibatch": on_a_minibatch,
    "score, laplace": lambda n, key: jax.grad(motes.log_likelihood)(
        Noisy(), jax.random.normal(key, (ROWS,)), motes.LaplaceFilter()
    ),
    "backtest": lambda n, key: motes.backtest(Noisy(), verbs.Y, verbs.PF(n), key=key),
    "score of a filter's means": lambda n, key: jax.grad(
        lambda model: motes.filter(
            model, verbs.Y, verbs.PF(n), key=key, gradient=motes.gradients.MOP()
        ).mean.sum()
    )(Noisy()),
}
FAULTS = {"every fault": with_every_fault, "in tf32": in_tf32}
CALLS |= FAULTS

HEADLINES = {
    "log_likelihood": 17,
    "filter": 27,
    "log_likelihood, a padded batch": 19,
    "score, backward": 38,
    "smooth, metropolis": 38,
    "filter, kalman": 16,
    "filter, kalman of four states": 92,
    "filter, sir": 134,
}
"""The most kernels in a row of each, both passes together, that JAX 0.10 or 0.12 gives."""


def rows_of(program):
    """The loops over the rows of a series, which are known by their lengths."""

    def is_over_filters(loop):  # A round of `fit` is as long as a block of rows.
        return loop.turns == ROWS_IN_BLOCK and any(own.turns == ROWS for own in loop.inner)

    lengths = ROWS, len(verbs.COUNTS.observations), ROWS_IN_BLOCK
    loops = program.loop().loops()
    return [loop for loop in loops if loop.turns in lengths and not is_over_filters(loop)]
