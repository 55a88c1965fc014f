"""The verb `fit`."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from motes.core import options
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.verbs import verb
from motes.estimators import iterated
from motes.estimators.gradient_ascent import GradientAscent
from motes.estimators.objective import Objective
from motes.estimators.panels import PanelObjective, as_start, objective_of
from motes.estimators.results import FitResult, in_natural_terms
from motes.estimators.search import Estimate, Estimator
from motes.estimators.starts import origins, require_interior
from motes.estimators.stream import OnlineState
from motes.filters.base import Algorithm
from motes.gradients.base import Gradient
from motes.kernels.keys import Stream, derive
from motes.runtime.batch_runs import run_batch
from motes.runtime.tracing import concrete
from motes.runtime.watch import Watch


@verb
def fit(
    model: Model,
    data: Any,
    algorithm: Algorithm | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: Estimator | None = None,
    fixed: str | Iterable[str] = (),
    gradient: Gradient | None = None,
    progress: bool | None = None,
    starts: int | Sequence[Model] | Mapping[str, Any] | None = None,
    state: OnlineState | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> FitResult:
    """Estimate a model's parameters by maximum likelihood, starting from their present values.

    A failure during the search does not raise: the result keeps the last good estimate, with
    `converged` false and the `reason`.

    Args:
        model: The state-space model.
        data: A series, a frame, a `motes.Data` or a `motes.Panel`. A per-series parameter that is
            one number starts every series of a panel from that number.
        algorithm: `ParticleFilter()` by default. With `KalmanFilter()` the fit is exact.
        key: Needed by a random algorithm, unless `state` is given.
        method: From `motes.estimators`. By default `GradientAscent()`, or `IteratedFiltering()` if
            a bootstrap filter's gradient would miss the effect of some parameter.
        fixed: Names of parameters to leave as they are. A module's name covers all within it.
        gradient: As in `motes.log_likelihood`.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.
        starts: Fit from several points as one batch, and return the best. A list of models; a dict
            of values by name; or a count, for the model's own values and others scattered about
            them. Progress and checkpoints then count whole fits.
        state: From an earlier result of an online estimator, to carry on with later rows. It holds
            the estimate and the key, so a series fitted in pieces equals the whole.

    Raises:
        ModelError: If the model gives NaN or `+inf` at the starting values.
    """
    if isinstance(state, OnlineState):
        key = state.filter.key
    objective = objective_of(as_start(model, data), data, algorithm, key, fixed, gradient)
    call, space = objective.call, objective.space
    require_interior(space)
    method = chosen_method(method, objective)
    if starts is not None and state is not None:
        raise ValueError("`state` already says where the fit starts. Drop `starts`.")
    if isinstance(starts, list | tuple):
        starts = [as_start(one, data) for one in starts]
    given = objective.arguments() | dict(method=method, starts=starts, state=state)
    with Watch("fit", progress, checkpoint, given) as watch:
        if starts is not None:
            result = _best(method, objective, origins(starts, space, call.key), watch)
        elif state is not None:
            result = _result(objective, method.resume(objective, state, watch))
        else:
            result = _result(objective, method.maximize(objective, watch))
    return _trimmed(result).labelled(call.timeline.data.labels)


def chosen_method(method: Any, objective: Objective) -> Estimator:
    if method is not None:
        method = options.instance(method, Estimator, "method", "motes.estimators.GradientAscent()")
        if isinstance(objective, PanelObjective) and not method.takes_panels:
            raise TypeError(
                f"{type(method).__name__} fits one series, and was given a Panel. Use "
                "GradientAscent(), IteratedFiltering() or DirectSearch(), or fit "
                "panel.series(label) alone."
            )
        return method
    if (
        objective.gradient is None
        and iterated.serves(objective.call.algorithm)
        and not objective.has_score()
    ):
        return iterated.IteratedFiltering()
    return GradientAscent()


@final
class _Restart(eqx.Module):
    """One fit of a batch."""

    method: Estimator
    objective: Objective
    varied: Space | None = None

    def __call__(self, values: list[Array], number: Array) -> FitResult:
        key = derive(self.objective.call.key, Stream.STARTS, number)
        own = self.objective.restarted((self.varied or self.objective.space).holding(values), key)
        return _result(own, self.method.maximize(own, Watch()))


def fit_each(
    method: Estimator, objective: Objective, columns: list[Array], watch: Watch, varied: Space
) -> FitResult:
    """A batch of fits with keys of their own, from rows of the values that `varied` frees."""

    def best(fits: FitResult) -> str:
        return f"best log-likelihood {np.fmax.reduce(fits.log_likelihood):.1f}"

    members = columns, jnp.arange(len(columns[0]))
    restart = _Restart(method, objective, varied)
    return run_batch(restart, members, watch, stage="Fitting", label="Fitting", estimate=best)


def _result(objective: Objective, estimate: Estimate) -> FitResult:
    worded = estimate._replace(status=objective.worded(estimate.status))
    return in_natural_terms(objective.space, worded)


def _best(method: Estimator, objective: Objective, points: Array, watch: Watch) -> FitResult:
    space = objective.space
    columns = jax.vmap(lambda at: list(space.values(space.at(at)).values()))(points)
    fits = fit_each(method, objective, columns, watch, space)
    place = jnp.argmax(jnp.where(jnp.isnan(fits.log_likelihood), -jnp.inf, fits.log_likelihood))
    best = jax.tree.map(lambda leaf: leaf[place] if eqx.is_array(leaf) else leaf, fits)
    return dataclasses.replace(best, starts=fits)


def _trimmed(result: FitResult) -> FitResult:
    """Without the rows of the trace that were not used, where that can be seen."""
    if (count := concrete(result._num_steps)) is None:
        return result
    trace = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[:count]), result.trace)
    return dataclasses.replace(result, trace=trace)
