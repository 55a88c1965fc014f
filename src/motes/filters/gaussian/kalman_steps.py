"""The two halves of a Kalman step, for every filter that carries normal laws."""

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
from motes.gaussian.normal import Gaussian, Image, Update, flatten, unflatten
from motes.gaussian.reading import (
    Exact,
    Linearization,
    NotNormalError,
    Reading,
    UnsuitableError,
    refusing,
)
from motes.runtime import memory
from motes.runtime.tracing import masked_stop_gradient, select

LawOf = Callable[[PyTree, PyTree, Step], Distribution | Gaussian]
"""A law from the model, with anything else that it is given, a state and a step."""

# The joint factor of a state and an observation, and the copies made in orthogonalising it.
_WORKING_MATRICES = 6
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


class Steps(NamedTuple):
    """Prediction and update under one linearisation, on behalf of a named filter."""

    linearization: Linearization
    name: str
    remedy: str | None = None
    """For every refusal, in place of the one that suits its cause."""

    @contextmanager
    def reading(self, method: str) -> Iterator[None]:
        """Where an unsuitable law from this method is refused."""
        is_exact = isinstance(self.linearization, Exact)
        needs = f"{self.name} needs {'a linear-Gaussian model' if is_exact else 'normal noise'}"
        with refusing(method, needs, lambda error: self.remedy or _remedy(error)):
            yield

    def real_state(self, model: Model, timeline: Timeline) -> PyTree:
        """Any state, refused if it has integer leaves."""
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
        template = laws.state_template(model, timeline)
        size = sum(leaf.size for leaf in jax.tree.leaves((template, timeline.row(0).y)))
        memory.require(
            copies * _WORKING_MATRICES * size**2 * jnp.result_type(float).itemsize,
            f"{self.name} on {size:,} entries of state and observation",
            remedy,
            arguments=(model, timeline),
        )

    def require_signal(self, model: Model, x: PyTree, step: Step) -> None:
        """Refuse an observation that tells of the state only through its spread."""

        def part(place: int) -> Reading:
            def law_at(x: PyTree) -> Distribution:
                return components(laws.observation(model, x, step))[place][1]

            return Reading(self.linearization, law_at, x)

        with self.reading("observation"):
            readings = list(map(part, range(len(components(laws.observation(model, x, step))))))
            is_blind = not any(reading.mean_varies() for reading in readings)
            if is_blind and any(reading.variance_varies for reading in readings):
                raise TypeError(
                    f"{self.name} learns from the mean of `observation`, but here only its "
                    "variance depends on the state. Use ParticleFilter()."
                )

    def predict(self, law_of: LawOf, model: Model, belief: Gaussian, row: Row) -> Gaussian:
        model, before, step = masked_stop_gradient((model, belief, row.step), row.moves)
        with self.reading("transition"):
            mean, factor = self.linearization.image(lambda x: law_of(model, x, step), before).value
        moved = Gaussian(unflatten(flatten(mean), belief.mean), factor)
        stayed = Gaussian(belief.mean, belief.factor.widened(len(factor.weights)))
        return select(row.moves, moved, stayed)

    def update(self, law_of: LawOf, model: PyTree, predicted: Gaussian, row: Row) -> Update:
        present = any_observed(row.y)
        model, point, step = masked_stop_gradient((model, predicted, row.step), present)
        with self.reading("observation"):
            image = self.linearization.image(lambda x: law_of(model, x, step), point)
        # At a missing row the model may give anything, so the image is made that of a constant.
        unseen = predicted.factor.widened(len(image.value.factor.weights))
        blank, no_slope = jax.tree.map(jnp.zeros_like, (image.value, image.slope))
        blank = blank._replace(factor=blank.factor._replace(weights=unseen.weights))
        value, slope = select(present, (image.value, image.slope), (blank, no_slope))
        return Update.of(Image(value, predicted, image.periods, slope), row.y)


def fault_of(is_predicted: Array, increment: Scalar) -> Int32[Array, ""]:
    """The fault of a step, given whether its prediction was finite."""
    fault = fault_if(increment == -jnp.inf, Fault.COLLAPSE)
    fault = fault_if(~(increment < jnp.inf), Fault.OBSERVATION, fault)
    return fault_if(~is_predicted, Fault.TRANSITION, fault)
