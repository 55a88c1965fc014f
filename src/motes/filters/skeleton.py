"""Trajectory matching: the likelihood of a model's deterministic skeleton (Tong 1990).

With F the transition with its noise switched off (dynamics/skeletons.py), and x_0 likewise:

    x_t = F(x_{t-1}),    l_t = l_{t-1} + log g(y_t | x_t)
"""

import functools
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions import Dirac
from motes.distributions.adapters import adopt
from motes.dynamics.ode import ODE
from motes.dynamics.skeletons import skeleton_of
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights
from motes.filters import residuals
from motes.filters.base import Filter
from motes.filters.particle.base import require_marginal
from motes.numerics.ancestors import take
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import masked_stop_gradient, select


@functools.cache
def _skeleton_class(kind: type[Model]) -> type[Model]:
    def initial(model: Model, step: Step) -> Dirac:
        return Dirac(skeleton_of(adopt(kind.initial(model, step), "What `initial` returns")))

    def transition(model: Model, x: PyTree, step: Step) -> Dirac:
        law = adopt(kind.transition(model, x, step), "What `transition` returns")
        return Dirac(skeleton_of(law))

    metaclass: Any = type(kind)
    return metaclass(kind.__name__, (kind,), {"initial": initial, "transition": transition})


def skeleton(model: Model) -> Model:
    """The model with no noise in its states. Its fields keep their names."""
    other = object.__new__(_skeleton_class(type(model)))
    vars(other).update(vars(model))
    return other


@filter_jit
def is_deterministic(model: Model, timeline: Timeline) -> bool:
    """Whether the model is an ODE from a known state, and so is its own skeleton."""
    if not isinstance(first := laws.initial(model, timeline.opening()), Dirac):
        return False
    return isinstance(laws.transition(model, first.value, timeline.row(0).step), ODE)


@final
class SkeletonFilter(Filter):
    """The likelihood along the one path that the model takes with its noise switched off.

    Compartments carry their expected flows, a jump process follows its rate equations, and any
    other noise takes its mean or is 0. The observation keeps its law, and must accept counts that
    are real numbers. It needs no key, costs O(T), and is differentiated exactly.

    It is exact for a deterministic model. For any other it is biased: its estimate is a quick start
    for a fit by particles, and its standard errors are too small.
    """

    is_random: ClassVar[bool] = False
    on_collapse: ClassVar[str | None] = (
        "The skeleton is one path, whose counts are real numbers. Observe it by a law that is "
        "positive wherever the data may lie, such as a NegativeBinomial with a mean above 0."
    )

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        model = skeleton(model)
        x = laws.initial(model, timeline.opening()).sample(key)
        x = laws.cast(x, laws.state_template(model, timeline))
        return StepResult(_point_mass(x), fault=fault_if(~laws.is_valid(x), Fault.INITIAL))

    def step(self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row) -> StepResult:
        x = take(belief.particles, 0)
        law = laws.transition(*masked_stop_gradient((skeleton(model), x, row.step), row.moves))
        belief = _point_mass(select(row.moves, laws.cast(law.sample(key), x), x))
        weights = Weights.of(laws.log_observations(model, belief.particles, row).astype(float))
        fault = fault_if(~laws.is_valid(belief.particles), Fault.TRANSITION, weights.fault())
        return StepResult(belief, weights.log_mean(), fault)

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        return residuals.from_states(model, key, outcome.belief, row)

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        require_marginal(skeleton(model), timeline, row)


def _point_mass(x: PyTree) -> Cloud:
    return Cloud(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], x), Weights.equal(1))
