"""The prediction and update of `kalman.py`, for every filter that carries normal laws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Distribution, Scalar, any_observed
from motes.engine.status import Fault, fault_if
from motes.gaussian.mixtures import components
from motes.gaussian.normal import Gaussian, Image, KalmanUpdate, flatten, unflatten
from motes.gaussian.reading import (
    ConditionalMoments,
    Exact,
    Linearization,
    NotNormalError,
    UnsuitableError,
    refusing,
)
from motes.runtime import needs
from motes.runtime.tracing import masked_stop_gradient, select

LawOf = Callable[[PyTree, PyTree, Step], Distribution | Gaussian]
"""A function from (the model and any conditioning values, a state, a step) to a law."""

_SMALLER = "Use a smaller state, EnsembleKalmanFilter() or ParticleFilter()."
_FOR_OTHER_LAWS = {
    "Mixture": "GaussianSumFilter() or ParticleFilter()",
    "Categorical": "FiniteStateFilter(), RaoBlackwellizedFilter() or ParticleFilter()",
    "Simulator": "ParticleFilter(), or EnsembleKalmanFilter() if the observation is normal",
}


def _remedy(error: UnsuitableError) -> str:
    if isinstance(error, NotNormalError):
        return f"Use {_FOR_OTHER_LAWS.get(error.kind, 'ParticleFilter()')}."
    return "Use UnscentedKalmanFilter() to approximate this model, or ParticleFilter()."


class KalmanSteps(NamedTuple):
    """Prediction and update under one linearisation. `name` is the filter's, for error messages."""

    linearization: Linearization
    name: str
    remedy: str | None = None
    """The advice to give for any unsuitable model, in place of advice that depends on the cause."""

    @contextmanager
    def reading(self, method: str) -> Iterator[None]:
        """A context in which an unsuitable law from this model method raises a helpful error."""
        is_exact = isinstance(self.linearization, Exact)
        need = f"{self.name} needs {'a linear-Gaussian model' if is_exact else 'normal noise'}"
        with refusing(method, need, lambda error: self.remedy or _remedy(error)):
            yield

    def real_state(self, model: Model, timeline: Timeline) -> PyTree:
        """An example of the state. Raises if it has integer leaves."""
        x = laws.any_state(model, timeline)
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(x)):
            raise TypeError(
                f"{self.name} needs a real-valued state, but this one has integer leaves. Count "
                "steps with `step.index`, or use FiniteStateFilter(), RaoBlackwellizedFilter() or "
                "ParticleFilter()."
            )
        return unflatten(flatten(x), x)

    def require_memory(
        self, model: Model, timeline: Timeline, copies: int = 1, remedy: str = _SMALLER
    ) -> None:
        state_and_y = laws.state_template(model, timeline), timeline.row(0).y
        needs.kalman(state_and_y, copies, (model, timeline), self.name, remedy)

    def require_signal(self, model: Model, x: PyTree, step: Step) -> None:
        """Refuse an observation whose variance depends on the state while its mean does not."""

        def read_component(index: int) -> ConditionalMoments:
            def law_at(x: PyTree) -> Distribution:
                return components(laws.observation(model, x, step))[index][1]

            return ConditionalMoments(self.linearization, law_at, x)

        with self.reading("observation"):
            readings = list(
                map(read_component, range(len(components(laws.observation(model, x, step)))))
            )
            has_constant_mean = not any(reading.mean_varies() for reading in readings)
            if has_constant_mean and any(reading.variance_varies for reading in readings):
                raise TypeError(
                    f"{self.name} learns from the mean of `observation`, but here only its "
                    "variance depends on the state. Use ParticleFilter()."
                )

    def predict(self, law_of: LawOf, model: Model, belief: Gaussian, row: Row) -> Gaussian:
        """The predicted law of the state, which is the belief itself if no transition is taken."""
        model, before, step = masked_stop_gradient((model, belief, row.step), row.moves)
        with self.reading("transition"):
            mean, factor = self.linearization.image(lambda x: law_of(model, x, step), before).value
        moved = Gaussian(unflatten(flatten(mean), belief.mean), factor)
        stayed = Gaussian(belief.mean, belief.factor.widened(len(factor.weights)))
        return select(row.moves, moved, stayed)

    def update(self, law_of: LawOf, model: PyTree, predicted: Gaussian, row: Row) -> KalmanUpdate:
        """Condition the predicted law on the observed entries of the row."""
        present = any_observed(row.y)
        model, point, step = masked_stop_gradient((model, predicted, row.step), present)
        with self.reading("observation"):
            image = self.linearization.image(lambda x: law_of(model, x, step), point)
        # At a missing row the model may give anything, so a constant replaces the predicted y.
        padded = predicted.factor.widened(len(image.value.factor.weights))
        blank, zero_slope = jax.tree.map(jnp.zeros_like, (image.value, image.slope))
        blank = blank._replace(factor=blank.factor._replace(weights=padded.weights))
        value, slope = select(present, (image.value, image.slope), (blank, zero_slope))
        return KalmanUpdate.of(Image(value, predicted, image.periods, slope), row.y)


def fault_of(is_predicted: Array, increment: Scalar) -> Int32[Array, ""]:
    """The fault of a step, given whether its prediction was finite."""
    fault = fault_if(increment == -jnp.inf, Fault.COLLAPSE)
    fault = fault_if(~(increment < jnp.inf), Fault.OBSERVATION, fault)
    return fault_if(~is_predicted, Fault.TRANSITION, fault)
