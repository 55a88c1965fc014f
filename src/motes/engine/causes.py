"""Diagnosis of a run that has failed, so that the error message can name the cause."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Step, Timeline
from motes.dynamics.base import Evolution
from motes.dynamics.covariates import Covariates
from motes.engine.status import Fault, Status
from motes.numerics.ancestors import take
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, is_traced

TRIALS = 1024
"""How many draws are made in search of one that fails."""


@filter_jit
def has_dynamics(model: Model, timeline: Timeline) -> bool:
    """Whether the transition comes from `motes.dynamics`."""
    law = laws.transition(model, laws.any_state(model, timeline), timeline.row(0).step)
    return isinstance(law, Evolution)


def cause_of(
    status: Status, model: Model, timeline: Timeline, parents: Callable[[int], PyTree]
) -> str | None:
    """A sentence that explains a failure, or None if the status already says all that is known.

    `parents` gives a batch of states that the run may have held just before the row at a position.
    """
    kind = concrete(status.kind)
    if not kind or is_traced((model, timeline, jnp.zeros(()))):
        return None
    position = int(status.step - timeline.row(0).step.index)
    if not 0 <= position < timeline.num_rows:
        return None
    row = timeline.row(position)
    if kind == Fault.COLLAPSE and not row.moves and has_dynamics(model, timeline):
        return (
            "With no `start=`, the first row is compared with the initial state itself, in which "
            "no counter has counted anything. Pass motes.Data(..., start=) with the time at which "
            "`initial` holds."
        )
    if kind not in (Fault.INITIAL, Fault.TRANSITION, Fault.OBSERVATION):
        return None
    step = timeline.opening() if kind == Fault.INITIAL else row.step
    cause = None
    if kind == Fault.TRANSITION and has_dynamics(model, timeline):
        cause = _in_dynamics(model, parents(position), step)
    # Outside their times, covariates are NaN.
    if cause is None or "rate nan" in cause:
        return _beyond_covariates(model, step, bool(kind == Fault.TRANSITION)) or cause
    return cause


def _beyond_covariates(model: Model, step: Step, moves: bool) -> str | None:
    """An explanation, if this step reaches outside the times of any `Covariates` of the model."""
    last = float(step.time) + float(step.time_error)
    first = last - moves * float(step.dt)
    for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, Covariates)):
        if isinstance(node, Covariates):
            times = np.asarray(node.times, float) + np.asarray(node.time_errors)
            slack = 1e-3 * float(step.dt)
            if first < times[0] - slack or last > times[-1] + slack:
                time = last if last > times[-1] + slack else first
                return (
                    f"The step reaches the time {time:.10g}, and the Covariates in "
                    f"`{jax.tree_util.keystr(path).removeprefix('.')}` run only from "
                    f"{times[0]:.10g} to {times[-1]:.10g}. Extend that table to cover the times of "
                    "the data, and their `start`."
                )
    return None


def _in_dynamics(model: Model, parents: PyTree, step: Step) -> str | None:
    """An explanation of why a transition from one of these states fails, if any does."""
    keys = jax.random.split(jax.random.key(0), TRIALS)
    parents = take(parents, jnp.arange(TRIALS) % len(jax.tree.leaves(parents)[0]))
    if not (failed := np.flatnonzero(_fails(model, parents, step, keys))).size:
        return None
    law = laws.transition(model, take(parents, failed[0]), step)
    return law.explain(keys[failed[0]]) if isinstance(law, Evolution) else None


@filter_jit
def _fails(model: Model, parents: PyTree, step: Step, keys: PRNGKeyArray) -> Array:
    def fails(parent: PyTree, key: PRNGKeyArray) -> Array:
        return jnp.logical_not(laws.transition(model, parent, step).draw(key).valid)

    return jax.vmap(fails)(parents, keys)
