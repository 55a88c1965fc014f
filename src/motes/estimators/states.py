"""Checking the `state` that a fit is to carry on from."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from motes.estimators.base import Estimator, FitState, Used
from motes.estimators.objective import Objective, Theta
from motes.estimators.online.base import SETTINGS, Online, OnlineState
from motes.runtime.resuming import require_resumable
from motes.storage import stored_names

_RELEASED_STATE = "motes.estimators.appraisal:Stop"


def key_of(state: Any, key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    """The key of a fit. A series that is fitted in pieces keeps the key of its first piece."""
    if isinstance(state, OnlineState):
        return state.filter.key
    return state.key if isinstance(state, FitState) and key is None else key


def state_at(objective: Objective, point: Theta) -> FitState:
    """The state of a fit by the first release, of which only the estimate is known."""
    return FitState(
        point=point,
        key=objective.call.key,
        calls=jnp.int32(0),
        problem=jnp.zeros(2, jnp.uint32),
        used=jnp.int32(Used.FIRST_RELEASE),
        is_cut=jnp.array(False),
        iteration=None,
        search=None,
        fixed=objective.space.fixed,
    )


def checked_state(
    state: Any, method: Estimator, objective: Objective
) -> FitState | OnlineState | None:
    """The state in the current format. It raises if this fit cannot carry on from the state."""
    if state is None:
        return None
    if isinstance(state, OnlineState):
        if not isinstance(method, Online):
            raise ValueError(
                "`state` is that of an online fit, and this method reads the whole series again "
                "and again. Name the OnlineEM() or RecursiveML() that made it, or drop `state` and "
                "fit that result's `.model`."
            )
        require_resumable(state.learner.point, objective.space.origin(), SETTINGS)
        return state
    if type(state) is stored_names.plain_record(_RELEASED_STATE):
        state = state_at(objective, state.point)
    if not isinstance(state, FitState):
        remedy = "Pass its `.state`." if hasattr(state, "state") else "Pass one, or drop `state`."
        raise ValueError(
            f"`state` must be the `.state` of a result of motes.fit, but got "
            f"{type(state).__name__}. {remedy}"
        )
    origin = objective.space.origin()
    if (state.fixed, state.point.shape, state.point.dtype) != (
        objective.space.fixed,
        origin.shape,
        origin.dtype,
    ):
        raise ValueError(
            "`state` comes from a fit with other parameters, another `fixed` or another precision, "
            "or from a batch. Drop it, and fit that result's `.model`."
        )
    return state
