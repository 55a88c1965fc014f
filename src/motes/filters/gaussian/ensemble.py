"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen 1998).

For y_t = h(x_t) + N(0, R), with mean and cov taken over the N members, and rho the inflation:

    z^i   ~ f(. | x_{t-1}^i),  then  z^i <- mean(z) + rho (z^i - mean(z))        forecast
    S     = cov(h(z)) + R,           K = cov(z, h(z)) S^{-1}
    x_t^i = z^i + K (y_t - h(z^i) - e^i),       e^i ~ N(0, R)                    analysis
    l_t   = l_{t-1} + log N(y_t; mean(h(z)), S)

The perturbations e^i are centred, so that they add no noise to the ensemble's mean. Unlike in the
paper, R may depend on the state: S then takes its average, and each e^i its own member's. The
covariances stay in factored form, as in `kalman.py`.
"""

import math
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import any_observed
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights
from motes.filters.base import Filter
from motes.filters.gaussian.kalman_steps import KalmanSteps, fault_of
from motes.filters.particle.base import draw_initial
from motes.gaussian.angles import periods_of
from motes.gaussian.normal import (
    Gaussian,
    Image,
    KalmanUpdate,
    Periods,
    flatten,
    unflatten,
    wrapped,
)
from motes.gaussian.reading import ConditionalMoments
from motes.gaussian.sigma_points import cubature, pooled
from motes.numerics.ancestors import take
from motes.numerics.factors import Factor, side_by_side
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.bootstrap import predict
from motes.runtime import needs
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient, select

_STEPS = KalmanSteps(cubature(), "EnsembleKalmanFilter")


@final
class EnsembleKalmanFilter(Filter):
    """The Kalman update on an ensemble's covariances (Burgers, van Leeuwen and Evensen 1998).

    It needs only samplers for `initial` and `transition`, of a real state, and normal noise in
    `observation`. It is biased unless the model is linear-Gaussian and N is large. It does not
    localise, so N should exceed the number of directions in which errors grow. It is differentiated
    through its draws. Costs O(T m (d + m) (N + m)), for d entries of state and m of observation.

    Args:
        num_members: N.
        inflation: Multiplies the ensemble's spread ahead of each update, to offset what a small
            one loses.
    """

    num_members: int = eqx.field(static=True)
    inflation: float = eqx.field(static=True)
    has_pathwise_gradient: ClassVar[bool] = True

    def __init__(self, num_members: int = 1000, *, inflation: float = 1.0) -> None:
        self.num_members = options.whole_number(num_members, "num_members")
        self.inflation = options.number(inflation, "inflation", "a factor of 1 or more")
        if self.num_members < 2:
            raise ValueError("`num_members` must be at least 2, for the ensemble to have a spread.")
        if not 1 <= self.inflation < math.inf:
            raise ValueError(f"`inflation` must be a factor of 1 or more, but is {inflation}.")

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        x, row = _STEPS.real_state(model, timeline), timeline.row(0)
        _STEPS.require_signal(model, x, row.step)
        needs.ensemble(x, row.y, self.num_members, (model, timeline, key))
        slots = lax.iota(jnp.int32, self.num_members)
        drawn = draw_initial(model, timeline.opening(), derive(key, Stream.INITIAL), slots, x, None)
        fault = fault_if(~(drawn.valid.all() & laws.is_valid(drawn.value)), Fault.INITIAL)
        return StepResult(Cloud(drawn.value, Weights.equal(self.num_members)), fault=fault)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, KalmanUpdate]:
        keys = per_particle(key, self.num_members)
        # Forecast.
        masked_model, before, step = masked_stop_gradient(
            (model, belief.particles, row.step), row.moves
        )
        moved, valid = over_particles(
            lambda key, x: predict(masked_model, key, x, row._replace(step=step))
        )(keys, before)
        members = select(row.moves, moved, belief.particles)
        like = take(members, 0)
        present = any_observed(row.y)
        periods = periods_of(lambda: laws.transition(model, like, row.step))
        # Inflate, unless there is no observation to assimilate.
        mean, anomalies = _centred(jax.vmap(flatten)(members), periods)
        anomalies *= jnp.where(present, self.inflation, 1)
        members = jax.vmap(lambda vector: unflatten(vector, like))(mean + anomalies)

        # Analysis.
        covariance_weights = jnp.full(self.num_members, 1 / (self.num_members - 1))
        forecast = Gaussian(unflatten(mean, like), Factor(anomalies.T, covariance_weights))
        noise_key = derive(key, Stream.OBSERVATION)
        with _STEPS.reading("observation"):
            image, predictions = _predict_observation(
                *masked_stop_gradient((model, members, forecast, row), present), noise_key
            )
        update = KalmanUpdate.of(image, row.y, gain_only=True)
        members = select(present, jax.vmap(update.corrected)(members, predictions), members)
        increment = jnp.where(present, update.log_evidence(), 0)
        fault = fault_of(valid.all(), increment)
        return StepResult(Cloud(members, belief.weights), increment, fault, update)

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        return outcome.detail.standardized()


def _centred(values: Array, periods: Periods) -> tuple[Array, Array]:
    """The members' mean and anomalies. Angles are unwrapped around the first member."""
    offsets = wrapped(values - values[0], periods)
    return values[0] + offsets.mean(0), offsets - offsets.mean(0)


def _predict_observation(
    model: Model, members: PyTree, forecast: Gaussian, row: Row, key: PRNGKeyArray
) -> tuple[Image, Array]:
    """The ensemble's joint law with the observation, and a perturbed prediction for each member."""
    reading = ConditionalMoments(
        _STEPS.linearization, lambda x: laws.observation(model, x, row.step), forecast.mean
    )
    periods, (_, central) = reading.periods(), reading.at(reading.vector)
    means, member_laws = jax.vmap(reading.at)(jax.vmap(flatten)(members))
    mean_y, anomalies = _centred(means, periods)
    keys, noise, zeros = per_particle(key, len(means)), central.factor, jnp.zeros_like(mean_y)
    if reading.variance_varies:
        noise = pooled(member_laws.factor, jnp.full(len(means), 1 / len(means)))
    perturbations = jax.vmap(lambda covariance, key: Gaussian(zeros, covariance).sample(key))(
        member_laws.factor, keys
    )
    factor = side_by_side(Factor(anomalies.T, forecast.factor.weights), noise)
    image = Image(Gaussian(unflatten(mean_y, central.mean), factor), forecast, periods)
    return image, means + perturbations - perturbations.mean(0)
