"""The fits that wrote the stored checkpoints. These calls must stay as they are.

The likelihood depends on `root` through its square, so it has two maxima that mirror each other.
Each call takes the `sign` of its start. The release wrote the checkpoints with a sign of 1.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import signal

import motes
from motes import distributions as dist
from motes import estimators

# NumPy never changes the stream of RandomState. The true root is 2, and the true variance is 2.
_NOISE = np.random.RandomState(0).standard_normal((2, 600))
_STATES = 4 + signal.lfilter([np.sqrt(0.75)], [1, -0.5], _NOISE[0])
SERIES = np.round(_STATES + np.sqrt(2) * _NOISE[1], 2)
SHORT, LONG = SERIES[:40], SERIES[:400]

KALMAN, PARTICLES = motes.KalmanFilter(), motes.ParticleFilter(200)


class Mirrored(motes.Model):
    """A stationary autoregression with a mean of `root ** 2` and a variance of 1, seen in noise."""

    root: jax.Array = motes.param()
    variance: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(self.root**2, 1.0)

    def transition(self, x, step):
        return dist.Normal((x + self.root**2) / 2, np.sqrt(0.75))

    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.variance))


class Simulated(Mirrored):
    """The same model, with no transition density and with a rounding that stops the gradient."""

    def transition(self, x, step):
        mean = (x + jnp.round(1024 * self.root**2) / 1024) / 2
        return dist.Simulator(lambda key: mean + np.sqrt(0.75) * jax.random.normal(key))


def fit(sign, *, algorithm, method=None, model=Mirrored, data=SHORT, **options):
    start, key = model(1.5 * sign, 1.0), jax.random.key(0)
    return motes.fit(start, data, algorithm, key=key, method=method, **options)


def starts(sign, **options):
    return fit(
        sign, algorithm=KALMAN, starts=[Mirrored(sign * r, 1.0) for r in (1, 2, 3)], **options
    )


def profile(sign, *, estimate, **options):
    """`estimate` is the stored result of "kalman"."""
    model = Mirrored(sign * estimate.model.root, estimate.model.variance)
    around = dataclasses.replace(estimate, model=model)
    values = [1.0, 2.0, 3.0, 5.0]
    return motes.profile(around, SHORT, KALMAN, parameter="variance", values=values, **options)


def whole_fit(root):
    return motes.fit(Mirrored(root, 1.0), SHORT, KALMAN)


def batch(sign, **options):
    return motes.batch(whole_fit, chunk_size=1, **options)(sign * jnp.array([1.0, 2.0, 3.0]))


def _call(algorithm, method=None, **more):
    return functools.partial(fit, algorithm=algorithm, method=method, **more)


OFFLINE = {
    "kalman": _call(KALMAN),
    "particles": _call(PARTICLES),
    "optax": _call(KALMAN, estimators.GradientAscent(optax.adam(0.05), num_steps=150)),
    "simulator": _call(PARTICLES, model=Simulated),
    "iterated_filtering": _call(PARTICLES, estimators.IteratedFiltering(80)),
    "em": _call(PARTICLES, estimators.EM(num_steps=200)),
    "direct_search": _call(KALMAN, estimators.DirectSearch()),
}
ONLINE = {
    "online_em": _call(PARTICLES, estimators.OnlineEM(), data=LONG),
    "recursive_ml": _call(PARTICLES, estimators.RecursiveML(), data=LONG),
}
BATCHES = {"starts": starts, "profile": profile, "batch_of_fits": batch}
