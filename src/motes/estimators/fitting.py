"""The verb `fit`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.frames import Labels
from motes.core.model import Model
from motes.core.parameters import Space, parameters
from motes.core.results import Result, format_table
from motes.engine.status import Status
from motes.estimators.gradient_ascent import GradientAscent
from motes.estimators.objective import Objective, Point
from motes.estimators.search import Estimate, Estimator, Verdict
from motes.filters.base import Algorithm
from motes.filters.call import Call
from motes.gradients.base import Gradient
from motes.gradients.likelihood import checked_gradient
from motes.runtime.tracing import concrete

_REASONS = {
    Verdict.CONVERGED: "Converged.",
    Verdict.FAILED: (
        "The filter failed where the search led, so this is the last good estimate. {status} "
        "A constraint on the parameter may keep the search away from there."
    ),
    Verdict.BAD_STEP: (
        "The optimiser gave a NaN or infinite step, so this is the last good estimate. Lower its "
        "learning rate, or use the default GradientAscent()."
    ),
    Verdict.CLIMBING: (
        "The log-likelihood was still rising. Fit again from this estimate, or give "
        "GradientAscent more `num_steps` or `max_rounds`."
    ),
    Verdict.NOISY: (
        "The score is too noisy to place the maximum and its standard errors within tolerance. "
        "Use more particles, or float64 for an exact filter, or give GradientAscent more "
        "`max_rounds`."
    ),
    Verdict.FLAT: (
        "The log-likelihood shows no peak along {flat}. The data may not determine it, its "
        "maximum may be on a boundary, or the model may not use it. Hold it with `fixed=`, or "
        "use more particles."
    ),
}


class Trace(NamedTuple):
    """One row for each step of a fit. Under `jit` or `vmap` the unused rows hold NaN."""

    log_likelihood: Float[Array, " steps"]
    parameters: dict[str, Array]
    """By name; empty where there are too many for standard errors."""


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Result):
    """A maximum likelihood estimate."""

    model: Model
    standard_errors: dict[str, Array]
    """By name, on the natural scale: infinite where no peak was found, NaN where not measured."""
    log_likelihood: Float[Array, ""]
    """At the estimate. With a particle filter, from the mean of several fresh likelihoods."""
    trace: Trace
    state: PyTree
    """Where the estimator stopped; its contents are private."""
    _verdict: Int32[Array, ""]
    _status: Status

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._verdict == Verdict.CONVERGED

    @property
    def reason(self) -> str:
        """Why the fit stopped, and what to change if it did not converge."""
        flat = [name for name, error in self.standard_errors.items() if np.isinf(error).any()]
        return _REASONS[Verdict(int(self._verdict))].format(
            status=self._status.message,
            flat=", ".join(f"`{name}`" for name in flat) or "some direction",
        )

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged\n{self.reason}"
        return f"Fit: log-likelihood {self.log_likelihood:.3f}, {verdict}"

    def _estimates(self) -> dict[str, np.ndarray]:
        leaves = jax.tree.leaves(self.model)
        free = (one for one in parameters(self.model) if one.name in self.standard_errors)
        return {one.name: np.asarray(leaves[one.position]) for one in free}

    def _row_labels(self) -> Labels:
        names = [
            name + (str(list(entry)) if entry else "")
            for name, value in self._estimates().items()
            for entry in np.ndindex(value.shape)
        ]
        return Labels(names, "parameter", self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        estimates = self._estimates()
        errors = [np.ravel(self.standard_errors[name]) for name in estimates]
        values = [value.ravel() for value in estimates.values()]
        return {"estimate": np.concatenate(values), "standard_error": np.concatenate(errors)}

    def _table(self) -> str:
        labels = self._row_labels()
        return format_table(self._columns(), labels, abridge=len(labels.values) > 50)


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
) -> FitResult:
    """Estimate a model's parameters by maximum likelihood, starting from their present values.

    A failure during the search does not raise: the result keeps the last good estimate, with
    `converged` false and the `reason`.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default. With `KalmanFilter()` the fit is exact.
        key: Needed by a random algorithm.
        method: From `motes.estimators`; `GradientAscent()` by default.
        fixed: Names of parameters to leave as they are. A module's name covers all within it.
        gradient: As in `motes.log_likelihood`.
        progress: Whether to show progress; by default, only in a terminal.

    Raises:
        ModelError: If the model gives NaN or `+inf` at the starting values.
    """
    call = Call.of(model, data, algorithm, key)
    method = GradientAscent() if method is None else method
    method = options.instance(method, Estimator, "method", "motes.estimators.GradientAscent()")
    space = Space(call.model, fixed)
    _require_interior(space)
    objective = Objective(call, space, checked_gradient(gradient, call.algorithm))
    estimate = method.maximize(objective, progress)
    model, errors, trace = _in_natural_terms(space, estimate)
    if (count := concrete(estimate.history.length)) is not None:
        trace = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[:count]), trace)
    result = FitResult(
        model,
        errors,
        estimate.log_likelihood,
        trace,
        estimate.state,
        estimate.verdict,
        estimate.status,
    )
    return result.labelled(call.timeline.data.labels)


def _require_interior(space: Space) -> None:
    if not space.owners():
        raise ValueError(
            "There is nothing to fit. Mark a field of the model with motes.param(), or leave one "
            "out of `fixed`."
        )
    origin = concrete(space.origin())
    if origin is not None and not np.isfinite(origin).all():
        name = space.owners()[np.argmin(np.isfinite(origin))].name
        raise ValueError(
            f"Parameter `{name}` starts on the edge of its constraint, where no gradient can move "
            "it. Start it inside, with no probability at 0, or hold it with `fixed=`."
        )


@eqx.filter_jit
def _in_natural_terms(space: Space, estimate: Estimate) -> tuple[Model, dict[str, Array], Trace]:
    """The model, its standard errors by the delta method, and the trace."""

    def values(point: Point) -> dict[str, Array]:
        return space.values(space.at(point))

    def variances(columns: Array) -> dict[str, Array]:
        moved = jax.vmap(lambda column: jax.jvp(values, (estimate.point,), (column,))[1])(columns.T)
        return jax.tree.map(lambda leaf: jnp.sum(leaf**2, 0), moved)

    if estimate.spread is None or estimate.flat is None:
        errors = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), values(estimate.point))
    else:
        errors = jax.tree.map(
            lambda known, unknown: jnp.where(unknown > known / 4, jnp.inf, jnp.sqrt(known)),
            variances(estimate.spread),
            variances(estimate.flat),
        )
    points = estimate.history.points
    trace = Trace(estimate.history.values, {} if points is None else jax.vmap(values)(points))
    return space.at(estimate.point), errors, trace
