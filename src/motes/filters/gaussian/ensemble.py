"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen 1998).

For y_t = h(x_t) + N(0, R), with mean and cov taken over the N members, and rho the inflation:

    z^i   ~ f(. | x_{t-1}^i),  then  z^i <- mean(z) + rho (z^i - mean(z))        forecast
    S     = cov(h(z)) + R,           K = cov(z, h(z)) S^{-1}
    x_t^i = z^i + K (y_t - h(z^i) - e^i),       e^i ~ N(0, R)                    analysis
    l_t   = l_{t-1} + log N(y_t; mean(h(z)), S)

The perturbations e^i are centred, so that they add no noise to the ensemble's mean. Unlike in the
paper, R may depend on the state: S then takes its average, and each e^i its own member's. The
covariances stay in factored form, as in `kalman.py`. The square-root and the local analyses are in
`transform.py`.
"""

import math
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions import Joint, Normal, WrappedNormal
from motes.distributions.base import Distribution, any_observed, is_observed
from motes.distributions.saddle_point import HALF_LOG_TWO_PI
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights
from motes.filters.base import Filter
from motes.filters.gaussian.kalman_steps import KalmanSteps, fault_of
from motes.filters.gaussian.localisation import Localisation
from motes.filters.gaussian.transform import Whitened, corrections, local_corrections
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
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.factors import Factor, side_by_side
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.bootstrap import predict
from motes.runtime import needs
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient, select

_STEPS = KalmanSteps(cubature(), "EnsembleKalmanFilter")


class Analysis(NamedTuple):
    """What a step found, beyond its new ensemble."""

    forecast: Float[Array, "members size"]
    """The members after their move and any inflation."""
    residuals: Float[Array, " count"]


@final
class EnsembleKalmanFilter(Filter):
    """The Kalman update on an ensemble's covariances (Burgers, van Leeuwen and Evensen 1998).

    It needs only samplers for `initial` and `transition`, of a real state, and normal noise in
    `observation`. It is biased unless the model is linear-Gaussian and N is large. Without
    localisation, N should exceed the number of directions in which errors grow. It is
    differentiated through its draws. Costs O(T m (d + m) (N + m)), for d entries of state and m of
    observation; or, with each entry localised to k observations, O(T (d + m) N k min(N, k)).

    Args:
        num_members: N.
        inflation: Multiplies the ensemble's spread ahead of each update, to offset what a small
            one loses.
        square_root: Transform the ensemble to its new covariance, and do not perturb the
            observations. That adds no noise, which matters for a small ensemble.
        localization: A dense or SciPy sparse matrix of weights from 0 to 1, as from `motes.taper`.
            Entry (i, j) says how far observation j may correct entry i of the state, both in the
            order of `jax.tree.leaves`. The observation's noise must be independent between entries.
            With `square_root` this is the LETKF (Hunt, Kostelich and Szunyogh 2007).
    """

    num_members: int = eqx.field(static=True)
    inflation: float = eqx.field(static=True)
    square_root: bool = eqx.field(static=True, default=False)
    localization: Localisation | None = eqx.field(default=None, repr=False)
    has_pathwise_gradient: ClassVar[bool] = True
    smoothing: ClassVar = "ensemble"

    def __init__(
        self,
        num_members: int = 1000,
        *,
        inflation: float = 1.0,
        square_root: bool = False,
        localization: Any = None,
    ) -> None:
        self.square_root = options.flag(square_root, "square_root")
        self.localization = None if localization is None else Localisation.of(localization)
        self.num_members = options.whole_number(num_members, "num_members")
        self.inflation = options.number(inflation, "inflation", "a factor of 1 or more")
        if self.num_members < 2:
            raise ValueError("`num_members` must be at least 2, for the ensemble to have a spread.")
        if not 1 <= self.inflation < math.inf:
            raise ValueError(f"`inflation` must be a factor of 1 or more, but is {inflation}.")

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        x, row = _STEPS.real_state(model, timeline), timeline.row(0)
        _STEPS.require_signal(model, x, row.step)
        width = None
        if (local := self.localization) is not None:
            _require_local(local, x, row, laws.observation(model, x, row.step))
            width = self.num_members * local.of_state.places.shape[1]
        elif self.square_root and _is_diagonal(laws.observation(model, x, row.step)):
            width = 0
        needs.ensemble(x, row.y, self.num_members, width, (model, timeline, key))
        slots = lax.iota(jnp.int32, self.num_members)
        drawn = draw_initial(model, timeline.opening(), derive(key, Stream.INITIAL), slots, x, None)
        fault = fault_if(~(drawn.valid.all() & laws.is_valid(drawn.value)), Fault.INITIAL)
        return StepResult(Cloud(drawn.value, Weights.equal(self.num_members)), fault=fault)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, "Analysis"]:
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
        noise_key = derive(key, Stream.OBSERVATION)
        if self.square_root or self.localization is not None:
            analysis = self._transformed
        else:
            analysis = self._perturbed
        with _STEPS.reading("observation"):
            given = masked_stop_gradient((model, members, anomalies, row), present)
            shifts, increment, residuals = analysis(noise_key, *given)
        forecast, increment = mean + anomalies, jnp.where(present, increment, 0)
        updated = forecast + jnp.where(present, shifts, 0)
        cloud = Cloud(jax.vmap(lambda vector: unflatten(vector, like))(updated), belief.weights)
        return StepResult(
            cloud, increment, fault_of(valid.all(), increment), Analysis(forecast, residuals)
        )

    def _perturbed(
        self, key: PRNGKeyArray, model: Model, members: PyTree, anomalies: Array, row: Row
    ) -> tuple[Array, Array, Array]:
        """What the analysis adds to each member, the increment, and the residuals."""
        weights = jnp.full(self.num_members, 1 / (self.num_members - 1))
        mean = jax.tree.map(lambda leaf: leaf.mean(0), members)
        forecast = Gaussian(mean, Factor(anomalies.T, weights))
        image, predictions = _predict_observation(model, members, forecast, row, key)
        update = KalmanUpdate.of(image, row.y, gain_only=True)
        shifts = jax.vmap(update.corrected, (None, 0))(jnp.zeros(anomalies.shape[1]), predictions)
        return shifts, update.log_evidence(), update.standardized()

    def _transformed(
        self, key: PRNGKeyArray, model: Model, members: PyTree, anomalies: Array, row: Row
    ) -> tuple[Array, Array, Array]:
        """The same, from `transform.py`."""
        with jax.default_matmul_precision("highest"):
            whitened, log_constant, residuals = _whitened(model, members, row)
            if not self.square_root:
                noise = draws.normal(key, whitened.anomalies.shape, float)
                whitened = whitened._replace(perturbations=noise - noise.mean(0))
            if self.localization is None:
                shifts, log_density = corrections(anomalies, whitened)
            else:
                observed = is_observed(residuals)
                shifts, log_density = local_corrections(
                    anomalies, whitened, observed, self.localization
                )
        return shifts, log_density + log_constant, residuals

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        return outcome.detail.residuals


def _is_diagonal(law: Distribution) -> bool:
    if isinstance(law, Joint):
        return all(map(_is_diagonal, law.parts))
    return isinstance(law, Normal | WrappedNormal)


def _require_local(localisation: Localisation, x: PyTree, row: Row, law: Distribution) -> None:
    if localisation.shape != (sizes := (len(flatten(x)), len(flatten(row.y)))):
        raise ValueError(
            f"`localization` has shape {localisation.shape}, and the state and the observation "
            f"have {sizes} entries. Give it a row for each of the first, and a column for each of "
            "the second."
        )
    if not _is_diagonal(law):
        raise TypeError(
            "`localization` weighs each observation's noise alone, but `observation` returns a "
            f"{type(law).__name__}. Use a Normal with a vector of scales, or drop `localization`."
        )


def _whitened(model: Model, members: PyTree, row: Row) -> tuple[Whitened, Array, Array]:
    """The row in units of its noise, the constant of its log-density, and its residuals."""
    like = take(members, 0)
    reading = ConditionalMoments(
        _STEPS.linearization, lambda x: laws.observation(model, x, row.step), like
    )
    means, member_laws = jax.vmap(reading.at)(jax.vmap(flatten)(members))
    mean, anomalies = _centred(means, periods := reading.periods())
    y = flatten(laws.conform(row.y, take(member_laws.mean, 0)))
    observed = is_observed(y)
    rows = jnp.vstack(
        [anomalies / math.sqrt(len(means) - 1), wrapped(jnp.where(observed, y, 0) - mean, periods)]
    )
    rows = jnp.where(observed, rows, 0)
    if _is_diagonal(laws.observation(model, like, row.step)):
        variances = jnp.where(observed, member_laws.factor.weights.mean(0), 1)
        pivots = jnp.sqrt(variances)
        white = rows / pivots
    else:
        noise = reading.at(reading.vector)[1].factor
        if reading.variance_varies:
            noise = pooled(member_laws.factor, jnp.full(len(means), 1 / len(means)))
        covariance = (noise.root * noise.weights) @ noise.root.T
        covariance = jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(y)))
        root, variances = jnp.linalg.cholesky(covariance), jnp.diagonal(covariance)
        white, pivots = solve_triangular(root, rows.T, lower=True).T, jnp.diagonal(root)
    log_constant = -jnp.sum(jnp.log(pivots) + observed * HALF_LOG_TWO_PI)
    residuals = rows[-1] / jnp.sqrt(variances + jnp.sum(rows[:-1] ** 2, 0))
    return (
        Whitened(white[:-1], white[-1], None),
        log_constant,
        jnp.where(observed, residuals, jnp.nan),
    )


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
