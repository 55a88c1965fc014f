"""Models that several tests share, so that they also share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np

import motes
from motes import distributions as dist


class Level(motes.Model):
    """A random walk observed with noise, as fitted to the Nile."""

    q: jax.Array = motes.param(motes.Positive())
    h: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, 1e7**0.5)

    def transition(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.q))

    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.h))


class Autoregression(motes.Model):
    rho: jax.Array = motes.param(motes.Interval(-1, 1), default=0.8)
    tau: jax.Array = motes.param(motes.Positive(), default=0.6)
    sigma: jax.Array = motes.param(motes.Positive(), default=0.9)

    def initial(self, step):
        return dist.Normal(0.0, self.tau / jnp.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return dist.Normal(self.rho * x, self.tau)

    def observation(self, x, step):
        return dist.Normal(x, self.sigma)


class SimulatedAutoregression(Autoregression):
    """The same law, with no transition density."""

    def transition(self, x, step):
        return dist.Simulator(lambda key: self.rho * x + self.tau * jax.random.normal(key))


class Vector(motes.Model):
    """Two states and three observations, with correlated noise in both."""

    a: jax.Array = motes.param(default=((0.7, 0.2), (-0.1, 0.5)))
    q: jax.Array = motes.param(motes.PositiveDefinite(), default=((0.5, 0.2), (0.2, 0.4)))
    c: jax.Array = motes.param(default=((1.0, 0.0), (0.5, 1.0), (0.0, -0.7)))
    r: jax.Array = motes.param(
        motes.PositiveDefinite(), default=((1.5, 0.4, 0.0), (0.4, 1.2, 0.3), (0.0, 0.3, 1.0))
    )

    def initial(self, step):
        return dist.Normal(jnp.array([0.5, -0.5]), 1.0)

    def transition(self, x, step):
        return dist.MultivariateNormal(self.a @ x, self.q)

    def observation(self, x, step):
        return dist.MultivariateNormal(self.c @ x, self.r)


class Chain(motes.Model):
    """A two-state hidden Markov model."""

    moves: jax.Array = motes.param(motes.Simplex(), default=((0.8, 0.2), (0.3, 0.7)))
    means: jax.Array = motes.param(default=(-0.5, 1.0))

    def initial(self, step):
        return dist.Categorical(probs=self.moves[0])

    def transition(self, x, step):
        return dist.Categorical(probs=self.moves[x])

    def observation(self, x, step):
        return dist.Normal(self.means[x], 1.0)


class Polio(motes.Model):
    b: jax.Array = motes.param()
    phi: jax.Array = motes.param(motes.Interval(-1, 1))
    sigma: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, step):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(step.inputs @ self.b + x))


def polio_data(frame):
    return motes.Data.from_frame(frame, observations="cases", inputs=list(frame.columns[-6:]))


def variant(base=Autoregression, **methods):
    """A model like `base`, with these methods in place of its own."""
    return type(base)("Variant", (base,), methods)()


def series(length=20, gaps=(), seed=0):
    """Observations that suit `Autoregression`, drawn without motes."""
    random, x, rows = np.random.default_rng(seed), 0.0, []
    for _ in range(length):
        x = 0.8 * x + 0.6 * random.normal()
        rows.append(x + 0.9 * random.normal())
    y = np.array(rows)
    y[list(gaps)] = np.nan
    return y


def vector_series():
    """Observations that suit `Vector`, with partly and wholly missing rows."""
    y = np.random.default_rng(1).normal(size=(15, 3)) * 1.3
    y[0, 1] = y[4] = y[7, :2] = y[14, 2] = np.nan
    return y


class Twice(Autoregression):
    """One state seen by two instruments, so that a row can be partly missing."""

    def observation(self, x, step):
        return dist.Normal(x * jnp.array([1.0, 0.5]), self.sigma)


def twice_series():
    y = np.stack([series(7), series(7, seed=2)], 1)
    y[2] = y[4, 0] = np.nan
    return y


def switching():
    return motes.models.SwitchingLinear(
        [[0.8, 0.2], [0.3, 0.7]], [[[0.9]], [[-0.4]]], [[[0.3]], [[1.2]]], [[1.0]], [[0.5]]
    )
