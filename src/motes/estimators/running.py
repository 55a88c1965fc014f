"""One fit, from its checked arguments to its result."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from motes.estimators.base import Estimator, FitEstimate, FitHistory, FitState, Job, Termination
from motes.estimators.default import Default
from motes.estimators.objective import Objective
from motes.estimators.online.base import Online, OnlineState, state_before
from motes.estimators.results import FitResult, in_natural_terms
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import concrete, is_traced
from motes.runtime.watch import Watch


@final
class Fitter(eqx.Module):
    """A method, with the objective and the options of one fit."""

    method: Estimator
    objective: Objective
    measures: bool = eqx.field(static=True)
    chooses_size: bool = eqx.field(static=True)

    def arguments(self) -> dict[str, Any]:
        """All that decides the result, by the names of the arguments of `fit`."""
        is_default = isinstance(self.method, Default)
        given = self.objective.arguments() | {"standard_errors": self.measures}
        given |= {"method is None": is_default, "algorithm is None": self.chooses_size}
        return given if is_default else given | {"method": self.method}

    def problem(self) -> UInt32[Array, "2"]:
        """A digest of all that must stay the same if the work in a state is to be used again."""
        online = self.method if isinstance(self.method, Online) else None
        return self.objective.digest(self.chooses_size, online)

    def fit(self, state: FitState | OnlineState | None, watch: Watch) -> FitResult:
        objective, problem = self.objective, self.problem()
        publish = self.publisher(state, problem)
        job = Job(objective.space, watch, self.measures, self.chooses_size, publish=publish)
        if isinstance(state, FitState):
            is_same = concrete(problem.any() & (state.problem == problem).all())
            job = job._replace(state=state, is_same_problem=bool(is_same))
        if isinstance(self.method, Online):
            if (before := state_before(state)) is not None:
                return publish(self.method.resume(objective, before, job))
        elif isinstance(state, FitState):
            key = derive(objective.call.key, Stream.STAGE, state.calls)
            objective = objective.restarted(objective.space.model, key)
        return publish(self.method.maximize(objective, job))

    def publisher(
        self, state: FitState | OnlineState | None, problem: Array
    ) -> Callable[[FitEstimate], FitResult]:
        """The function that makes a result of an estimate, in a fit that was given `state`."""
        objective = self.objective
        calls, used = (state.calls + 1, state.used) if isinstance(state, FitState) else (0, 0)
        # The likelihood of a series that is fitted in pieces covers more than these rows.
        is_piece = isinstance(self.method, Online) and state_before(state) is not None
        data = jnp.zeros(2, jnp.uint32) if is_piece else objective.data_digest()

        def publish(estimate: FitEstimate) -> FitResult:
            all_used, final_state = jnp.int32(estimate.used) | used, estimate.state
            if not isinstance(final_state, OnlineState):
                # Traced runs cannot be recognised again, and a batch would store them for each fit.
                keeps_work = not is_traced(estimate.point)
                final_state = FitState(
                    point=estimate.point,
                    key=objective.call.key,
                    calls=jnp.int32(calls),
                    problem=problem,
                    used=all_used,
                    is_cut=estimate.termination == Termination.RUNNING,
                    iteration=final_state if keeps_work else None,
                    search=estimate.search if keeps_work else None,
                    fixed=objective.space.fixed,
                )
            size = estimate.num_particles
            size = objective.num_particles if size is None else size
            estimate = estimate._replace(
                status=objective.worded(estimate.status),
                used=all_used,
                num_particles=jnp.int32(size * objective.has_particles),
                state=final_state,
            )
            return in_natural_terms(objective.space, estimate, data, objective.prior)

        return publish

    def unstarted(self, state: FitState | OnlineState | None) -> FitResult:
        """The result of a fit that is stopped before its first round."""
        if isinstance(state, OnlineState):
            point = cast(Online, self.method).estimate(state.learner)
        else:
            point = self.objective.space.origin() if state is None else state.point
        estimate = FitEstimate.at(point, FitHistory.blank(0, len(point)))
        result = self.publisher(state, jnp.zeros(2, jnp.uint32))(estimate)
        return result if state is None else dataclasses.replace(result, state=state)
