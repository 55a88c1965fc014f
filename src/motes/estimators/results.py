"""What `fit` returns."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree
from scipy.special import ndtri

from motes.core import options
from motes.core.frames import Labels
from motes.core.model import Model
from motes.core.parameters import Space, entry_names, parameters
from motes.core.results import Result, format_table
from motes.engine.status import Status
from motes.estimators.objective import Point
from motes.estimators.search import Estimate, Verdict

_REASONS = {
    Verdict.CONVERGED: "Converged.",
    Verdict.FAILED: (
        "The filter failed where the search led, so this is the last good estimate. {status} "
        "A constraint on the parameter may keep the search away from there."
    ),
    Verdict.BAD_STEP: (
        "A step was NaN, infinite or outside a constraint, so this is the last good estimate. "
        "Lower the optimiser's learning rate or look at the model's `m_step`, or use the default "
        "GradientAscent()."
    ),
    Verdict.CLIMBING: (
        "The log-likelihood was still rising. Fit again from this estimate, or give the method "
        "more `num_steps`, or GradientAscent more `max_rounds`, or use more particles."
    ),
    Verdict.DRIFTING: (
        "The estimate had not settled. Carry on with more rows and `state=`, or start nearer. If "
        "it is creeping, raise `step_size`. If it has leapt, as when a regime is absent for long "
        "stretches, lower `step_size` and raise `burn_in`."
    ),
    Verdict.UNCHECKED: (
        "There are too many parameters for this method to measure the maximum. See whether "
        "`trace.log_likelihood` has levelled, or fit again from here with GradientAscent()."
    ),
    Verdict.NOISY: (
        "The filter is too noisy to place the maximum and its standard errors within tolerance. "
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
    """At the estimate; with a particle filter, from the mean of several fresh likelihoods.

    For an online estimator it is that of each row given the estimate before it.
    """
    log_likelihood_error: Float[Array, ""]
    """Its Monte Carlo standard error: 0 for an exact filter, NaN where not measured."""
    trace: Trace
    state: PyTree
    """Where the estimator stopped; its contents are private."""
    _verdict: Int32[Array, ""]
    _status: Status
    _num_steps: Int32[Array, ""]
    _size: int = dataclasses.field(metadata={"static": True})
    starts: "FitResult | None" = None
    """With `starts=`, the fit from each, along the first axis of each leaf."""

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's (1974) criterion, for the numbers that were free to vary. Less is better."""
        return 2 * self._size - 2 * self.log_likelihood

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """The lower and upper ends by name, from the standard errors.

        They are symmetric on a scale with no constraint, and so stay within it. Where the
        likelihood is skewed even there, use `motes.profile`.
        """
        width, leaves = ndtri((1 + options.level(level, "level")) / 2), jax.tree.leaves(self.model)
        return {
            name: (
                constraint.around(leaves[place], -width * error),
                constraint.around(leaves[place], width * error),
            )
            for name, place, constraint in parameters(self.model)
            if (error := self.standard_errors.get(name)) is not None
        }

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._verdict == Verdict.CONVERGED

    @property
    def reason(self) -> str:
        """Why the fit stopped, and what to change if it did not converge."""
        self._require_single()
        flat = [name for name, error in self.standard_errors.items() if np.isinf(error).any()]
        return _REASONS[Verdict(int(self._verdict))].format(
            status=self._status.message,
            flat=", ".join(f"`{name}`" for name in flat) or "some direction",
        )

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged\n{self.reason}"
        error = self.log_likelihood_error
        noise = f" (Monte Carlo error {error:.3f})" if error > 0 else ""
        return (
            f"Fit: log-likelihood {self.log_likelihood:.3f}{noise}, AIC {self.aic:.2f}, {verdict}"
        )

    def _estimates(self) -> dict[str, np.ndarray]:
        leaves = jax.tree.leaves(self.model)
        free = (one for one in parameters(self.model) if one.name in self.standard_errors)
        return {one.name: np.asarray(leaves[one.position]) for one in free}

    def _row_labels(self) -> Labels:
        return Labels(entry_names(self._estimates()), "parameter", self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        estimates = self._estimates()
        errors = [np.ravel(self.standard_errors[name]) for name in estimates]
        values = [value.ravel() for value in estimates.values()]
        return {"estimate": np.concatenate(values), "standard_error": np.concatenate(errors)}

    def _table(self) -> str:
        labels = self._row_labels()
        return format_table(self._columns(), labels, abridge=len(labels.values) > 50)


@eqx.filter_jit
def in_natural_terms(space: Space, estimate: Estimate) -> FitResult:
    """The result, with standard errors by the delta method."""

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
    value = (estimate.log_likelihood, estimate.log_likelihood_error)
    ending = (
        estimate.state,
        estimate.verdict,
        estimate.status,
        estimate.history.length,
        len(estimate.point),
    )
    return FitResult(space.at(estimate.point), errors, *value, trace, *ending)
