"""The Kalman filter (Kalman 1960), and its extended, unscented and cubature forms.

The belief is N(m_t, P_t). For x_t = A x_{t-1} + b + N(0, Q) and y_t = H x_t + c + N(0, R):

    m = A m_{t-1} + b,     P = A P_{t-1} A' + Q                       predict
    e = y_t - H m - c,     S = H P H' + R,        K = P H' S^{-1}
    m_t = m + K e,         P_t = P - K S K'                           update
    l_t = l_{t-1} + log N(e; 0, S)

The four filters differ only in the `Linearization` that gives these means and covariances: exact,
by first-order Taylor expansion at the mean, or from sigma points.

P_t is never formed by that subtraction, which can lose positive definiteness. Covariances are held
as U diag(d) U', and the update is a weighted Gram-Schmidt on the joint factor of (y_t, x_t).
"""

from typing import ClassVar, final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.filters.base import Filter
from motes.filters.gaussian.kalman_steps import KalmanSteps, fault_of
from motes.gaussian.backward import BackwardKernel
from motes.gaussian.normal import Gaussian, KalmanUpdate, flatten, unflatten
from motes.gaussian.reading import Exact, Linearization, Taylor
from motes.gaussian.sigma_points import SigmaPoints, cubature
from motes.numerics.factors import orthogonalize


class GaussianFilter(Filter):
    """A filter whose belief is one normal law."""

    linearization: eqx.AbstractVar[Linearization]
    is_random: ClassVar[bool] = False
    smoothing: ClassVar = "rts"
    on_collapse: ClassVar[str | None] = (
        "An entry of that row has no noise, and disagrees with what the other entries and the "
        "earlier rows determine. Correct it, mark it as missing, or give it some noise."
    )

    @property
    def _steps(self) -> KalmanSteps:
        return KalmanSteps(self.linearization, type(self).__name__)

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        self._steps.require_memory(model, timeline)
        with self._steps.reading("initial"):
            law = self.linearization.read(laws.initial(model, timeline.opening()))
        x = self._steps.real_state(model, timeline)
        if not isinstance(self.linearization, Exact):
            self._steps.require_signal(model, x, timeline.row(0).step)
        belief = Gaussian(unflatten(flatten(law.mean), x), orthogonalize(law.factor))
        return StepResult(belief, fault=fault_if(~law.is_finite(), Fault.INITIAL))

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Gaussian, row: Row
    ) -> StepResult[Gaussian, KalmanUpdate]:
        predicted = self._steps.predict(laws.transition, model, belief, row)
        update = self._steps.update(laws.observation, model, predicted, row)
        increment = update.log_evidence()
        fault = fault_of(predicted.is_finite(), increment)
        return StepResult(update.posterior(), increment, fault, update)

    def recorded(self, before: Gaussian, outcome: StepResult) -> BackwardKernel:
        return BackwardKernel.of(before, outcome.detail)

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Gaussian, row: Row, outcome: StepResult
    ) -> Array:
        return outcome.detail.standardized()


@final
class KalmanFilter(GaussianFilter):
    """The exact filter for a linear-Gaussian model (Kalman 1960). It needs no key.

    Each law must be a `Normal`, a multivariate one or a `Dirac`, or a `Joint`, linear `Chain` or
    linear `Pushforward` of those, with a mean that is linear in the state and a variance that does
    not depend on it. Any other model is refused. Covariances stay in factored form, so they remain
    positive semidefinite in float32. Costs O(T d^3), for d entries of state and observation.
    """

    linearization: Linearization = eqx.field(default=Exact(), init=False, repr=False)
    is_exact: ClassVar[bool] = True


@final
class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter on the model linearised at the mean (Jazwinski 1970). It needs no key.

    It takes the laws that `KalmanFilter` does, and `WrappedNormal`, with any smooth dependence on
    the state and the noise. It is biased unless the model is linear. Costs O(T d^3).
    """

    linearization: Linearization = eqx.field(default=Taylor(), init=False, repr=False)


@final
class UnscentedKalmanFilter(GaussianFilter):
    """The Kalman filter on moments from 2 d + 1 sigma points (Julier and Uhlmann 2004).

    It takes the models that `ExtendedKalmanFilter` does, allows for their curvature, and is biased
    unless they are linear. The points follow the Cholesky factor, and are drawn afresh for each
    update. Costs O(T d^3).

    Args:
        alpha: With `kappa`, puts the points `alpha * sqrt(d + kappa)` standard deviations out. A
            value far below 1 needs float64.
        beta: Added to the central point's weight in the covariance; 2 suits a normal law.
        kappa: See `alpha`. One that could give a negative variance is refused.
    """

    linearization: Linearization

    def __init__(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> None:
        self.linearization = SigmaPoints(alpha, beta, kappa)


@final
class CubatureKalmanFilter(GaussianFilter):
    """`UnscentedKalmanFilter(1, 0, 0)`: 2 d equal-weight points (Arasaratnam and Haykin 2009)."""

    linearization: Linearization = eqx.field(default=cubature(), init=False, repr=False)
