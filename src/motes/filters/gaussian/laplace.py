"""The Laplace approximation to the likelihood, as a filter. gaussian/paths.py has its recursion."""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from motes import accelerator
from motes.core import laws
from motes.core.dependence import varies
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import any_observed
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.filters.base import Filter
from motes.filters.gaussian.kalman_steps import KalmanSteps
from motes.filters.particle.base import require_marginal
from motes.gaussian.normal import Gaussian, flatten, unflatten
from motes.gaussian.paths import PathProblem, Stages, rows_of
from motes.gaussian.reading import Taylor
from motes.numerics.ancestors import take
from motes.numerics.factors import orthogonalize

_STEPS = KalmanSteps(Taylor(), "LaplaceFilter", "Use ParticleFilter().")


def normal_start(model: Model, timeline: Timeline) -> Gaussian:
    """The initial law. It raises unless that and the transition are made of normal noise."""
    with _STEPS.reading("initial"):
        law = Taylor().read(laws.initial(model, timeline.opening()))
    x = _STEPS.real_state(model, timeline)
    with _STEPS.reading("transition"):
        jax.eval_shape(lambda: Taylor().read(laws.transition(model, x, timeline.row(0).step)))
    return Gaussian(
        unflatten(flatten(law.mean), x),
        orthogonalize(law.factor.widened(max(len(law.factor.weights), 1))),
    )


class Approximation(NamedTuple):
    """The result of the search, by row."""

    marginals: Gaussian
    increments: Float[Array, " rows"]
    faults: Int32[Array, " rows"]
    stages: Stages

    @classmethod
    def of(cls, problem: PathProblem) -> "Approximation":
        path, stages, is_found = problem.mode()
        terms = (problem.terms(path) + stages.rows.log_det).at[0].add(stages.first.log_det)
        # A missing row must add nothing, so its term waits for the next row that is observed.
        observed, count = jax.vmap(any_observed)(problem.rows.y), len(terms)
        following = lax.cummin(jnp.where(observed, jnp.arange(count), count - 1), reverse=True)
        increments = accelerator.run_with_derivatives(
            lambda: jnp.zeros(count).at[following].add(terms)
        )
        # After a failure, the path with no noise shows which law gives NaN, and where.
        plain = problem.still().without_noise()
        fault = fault_if(~(problem.still().terms(plain) < jnp.inf), Fault.OBSERVATION)
        fault = fault_if(~jnp.isfinite(plain.states).all(1), Fault.TRANSITION, fault)
        fault = jnp.where(fault.any(), fault, Fault.MODE)
        return cls(problem.marginals(path, stages), increments, fault_if(~is_found, fault), stages)

    def result(self, position: Array | int) -> StepResult:
        return StepResult(*take((self.marginals, self.increments, self.faults), position))


class _Plan(NamedTuple):
    found: Approximation
    first_index: Int32[Array, ""]


class _Laplace(Filter):
    is_random: ClassVar[bool] = False

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        remedy = "Use a smaller state, a shorter series or EnsembleKalmanFilter()."
        _STEPS.require_memory(model, timeline, timeline.num_rows, remedy)
        start, step = normal_start(model, timeline), timeline.row(0).step
        if varies(lambda x: laws.observation(model, x, step).bounds(), start.mean):
            raise TypeError(
                "LaplaceFilter needs an observation density that is smooth in the state, but the "
                "state moves an edge of its support, as in a Uniform. Use ParticleFilter()."
            )
        return StepResult(start, fault=fault_if(~start.is_finite(), Fault.INITIAL))

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        require_marginal(model, timeline, row)


@final
class _RowByRow(_Laplace):
    """The same approximation for one row at a time, which uses no later observation."""

    def step(self, model: Model, key: PRNGKeyArray, belief: Gaussian, row: Row) -> StepResult:
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], row)
        return Approximation.of(PathProblem(model, rows, belief)).result(0)


@final
class LaplaceFilter(_Laplace):
    """The normal approximation at the mode of the whole path (Durbin and Koopman 1997).

    It needs normal noise in `initial` and `transition`, which may be singular, and an observation
    density that is smooth in the state, as for counts or stochastic volatility. It needs no key,
    and has exact first and second derivatives. It is exact for a linear-Gaussian model, and
    otherwise biased: little if the path has one mode, and greatly if it has several. Costs O(T
    d^3).

    `motes.smooth` gives the modes, and the variances from the curvature there. `motes.filter` takes
    each row's results from the same approximation made row by row, and shifts those increments to
    sum to the likelihood. With `state=`, the earlier rows keep the approximation that they had.
    """

    planned: _Plan | None = eqx.field(repr=False)
    smoothing: ClassVar = "laplace"

    def __init__(self) -> None:
        self.planned = None

    def companion(self) -> Filter:
        return _RowByRow()

    def plan(
        self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Gaussian
    ) -> "LaplaceFilter":
        found = Approximation.of(PathProblem(model, rows_of(timeline), belief))
        planned = _Plan(found, timeline.row(0).step.index)
        return eqx.tree_at(lambda own: own.planned, self, planned, is_leaf=lambda x: x is None)

    def step(self, model: Model, key: PRNGKeyArray, belief: Gaussian, row: Row) -> StepResult:
        assert self.planned is not None, "The filter must be planned first."
        return self.planned.found.result(row.step.index - self.planned.first_index)
