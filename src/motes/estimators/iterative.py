"""The base class for a user's own method of maximum likelihood."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int32, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.base import (
    Estimator,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    Used,
    first_that_holds,
)
from motes.estimators.gradient_ascent import ascent
from motes.estimators.objective import Objective, Theta, Trust
from motes.numerics.keys import Stream, derive
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import select


class _Iterate(NamedTuple):
    state: dict[str, PyTree]
    """The method's own state, under its name, so that no other method resumes from it."""
    point: Theta
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory


class IterativeEstimator(Estimator):
    """A method for `fit` that takes `num_steps` steps on the unconstrained scale.

    A subclass gives `init`, `step` and the field `num_steps`. Then motes tests the last point for
    convergence, and measures its standard errors.
    """

    num_steps: eqx.AbstractVar[int]
    takes_panels: ClassVar[bool] = True
    takes_priors: ClassVar[bool] = True
    tolerance: ClassVar[float] = 0.2
    """How far below the maximum, in log-likelihood, still counts as converged."""

    @abc.abstractmethod
    def init(self, point: Theta) -> PyTree:
        """The method's own state, as a pytree of arrays, for a start at this point."""

    @abc.abstractmethod
    def step(
        self, objective: Objective, key: PRNGKeyArray, state: PyTree
    ) -> tuple[PyTree, Theta, Scalar]:
        """The next state, the estimate so far, and a log-likelihood for the trace."""

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        ascent.check_start(objective, origin := job.origin())
        history = FitHistory.blank(options.whole_number(self.num_steps, "num_steps"), len(origin))
        fresh = _Iterate(
            {type(self).__name__: self.init(origin)},
            origin,
            Termination.RUNNING.code(),
            Status.clean(),
            history,
        )

        def estimate(iterate: _Iterate) -> FitEstimate:
            return FitEstimate.of(iterate.point, iterate, Used.OWN)

        last = job.run(
            lambda old: _step(self, objective, old),
            job.resumed(fresh, lambda old: fresh._replace(state=old.state)),
            stage="own method",
            label=type(self).__name__,
            estimate=estimate,
        )
        plan = ascent.Plan(objective.trust() == Trust.RIGHT, self.tolerance)
        return ascent.measure(objective, job, plan, estimate(last))


@filter_jit
def _step(method: IterativeEstimator, objective: Objective, old: _Iterate) -> _Iterate:
    key = derive(objective.call.key, Stream.PART, old.history.length)
    state, point, value = method.step(objective, key, old.state[name := type(method).__name__])
    is_finite = jnp.isfinite(point).all()
    state, point = select(is_finite, ({name: state}, point), (old.state, old.point))
    history = old.history.after(value, point)
    termination = first_that_holds(
        (~is_finite, Termination.BAD_STEP),
        (history.length >= method.num_steps, Termination.CLIMBING),
        otherwise=Termination.RUNNING,
    )
    return _Iterate(state, point, termination, old.status, history)
