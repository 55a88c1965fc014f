"""The profile likelihood of one parameter: at each of its values, the maximum over the others."""

import dataclasses
import os
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from motes.core import options
from motes.core.constraints import Interval, Positive, Real
from motes.core.frames import Labels
from motes.core.model import Model
from motes.core.parameters import Space, checked, entry_names
from motes.core.results import Result
from motes.core.verbs import verb
from motes.estimators import format_1, mcap, repeated_fits
from motes.estimators.base import Estimator, FitEstimate, FitHistory, Job, Termination
from motes.estimators.default import Default
from motes.estimators.fitting import checked_method
from motes.estimators.gradient_ascent import ascent
from motes.estimators.gradient_ascent.estimator import GradientAscent
from motes.estimators.objective import Objective
from motes.estimators.online.base import Online
from motes.estimators.panels import objective_of
from motes.estimators.results import FitResult
from motes.estimators.running import Fitter
from motes.filters.base import Filter
from motes.gradients.base import Gradient
from motes.runtime.checkpoints import Stage
from motes.runtime.tracing import is_traced
from motes.runtime.watch import Watch

# In standard errors. A 95% interval ends near 2, and further out on the side where it is flatter.
_GRID = np.linspace(-3.5, 3.5, 11)


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """The log-likelihood at each value of one parameter, maximised over the others."""

    values: Float[Array, " points"]
    log_likelihood: Float[Array, " points"]
    log_likelihood_error: Float[Array, " points"]
    converged: Bool[Array, " points"]
    models: Model
    """The estimate at each value, along the first axis of each leaf."""
    name: str = dataclasses.field(metadata={"static": True})
    _peak: Float[Array, "2"]
    """The fit's own estimate, and the profile there."""

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values at which the likelihood ratio test would not reject (Wilks 1938).

        With Monte Carlo error the profile is smoothed first, and the cutoff is enlarged for the
        error in the place of its maximum (Ionides, Bretó, Park, Smith and King 2017). An end is NaN
        if the profile has not fallen far enough within `values`. The root of the fall is
        interpolated between them, which is exact where the profile is a parabola.
        """
        return self._interval(level)[:2]

    def _interval(self, level: float) -> mcap.ProfileInterval:
        self._require_single()
        return mcap.interval(
            np.append(self.values, self._peak[0]),
            np.append(self.log_likelihood, self._peak[1]),
            np.pad(self.log_likelihood_error, (0, 1), constant_values=np.nan),
            options.level(level, "level"),
        )

    def _is_batched(self) -> bool:
        return np.ndim(self.values) > 1

    def _headline(self) -> str:
        low, high = self.confidence_interval()
        advice = "; give `values` that reach further" if np.isnan(low + high) else ""
        if not np.all(self.converged):
            advice += "; where a fit did not converge, the profile may be too low"
        return f"Profile of `{self.name}`: 95% interval from {low:.5g} to {high:.5g}{advice}"

    def _row_labels(self) -> Labels:
        return Labels(library=self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        fields = ("log_likelihood", "log_likelihood_error", "converged")
        return {self.name: np.asarray(self.values)} | {
            name: np.asarray(getattr(self, name)) for name in fields
        }


@verb
def profile(
    fit: FitResult,
    data: Any,
    algorithm: Filter | None = None,
    *,
    parameter: str,
    key: PRNGKeyArray | None = None,
    values: ArrayLike | None = None,
    method: Estimator | None = None,
    gradient: Gradient | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Profile:
    """Hold one parameter at each of several values and fit the others.

    The fits run outwards from the estimate, each from its neighbour. Under `jit` or `vmap` they are
    one batch, from the estimate. The interval holds better than `fit.confidence_intervals` where
    the likelihood is skewed.

    Args:
        fit: From `motes.fit`. Its estimate is the start, and what it held fixed stays so.
        data: The series or the panel that was fitted.
        algorithm: `ParticleFilter()` by default.
        parameter: A name, or that of one entry, as in "b[1]".
        key: Needed by a random algorithm.
        values: By default 11, out to 3.5 standard errors on the unconstrained scale.
        method: As in `motes.fit`, but not an online one.
        gradient: As in `motes.fit`.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it.
    """
    fit = options.instance(fit, FitResult, "fit", "the result of motes.fit")
    fixed = fit._space().fixed
    objective = objective_of(fit.model, data, algorithm, key, fixed, gradient)
    whole = objective.space
    owner, entry = _located(whole, parameter)
    space = Space(whole.model, [*whole.fixed, parameter])
    natural = whole.values(whole.model)
    estimate = natural[owner.name].ravel()[entry]
    if values is None:
        error = fit.standard_errors[owner.name].ravel()[entry]
        if not np.isfinite(float(error)):
            raise ValueError(
                f"`{parameter}` has no standard error to space a profile by. Give `values`."
            )
        values = owner.constraint.around(estimate, error * jnp.asarray(_GRID, estimate.dtype))
    grid = jnp.asarray(values, estimate.dtype)
    if grid.ndim != 1 or not grid.size:
        raise ValueError(f"`values` must be a list of numbers, but has shape {grid.shape}.")

    def holding(value: Array) -> Model:
        array = natural[owner.name]
        return whole.holding(
            (
                natural | {owner.name: array.ravel().at[entry].set(value).reshape(array.shape)}
            ).values()
        )

    models = [checked(holding(value)) for value in (*grid, estimate)]
    objective = dataclasses.replace(objective, space=space)
    chosen = checked_method(method, objective) if space.owners() else _Nothing()
    if isinstance(chosen, Online):
        raise TypeError("An online estimator gives no likelihood at one point. Drop `method`.")
    # The trust-region search knows when it has converged. Any other method has to be measured.
    is_search = isinstance(chosen, Default) or (
        isinstance(chosen, GradientAscent) and not chosen.optimizer
    )
    fitter = Fitter(chosen, objective, not is_search, algorithm is None)
    given = fitter.arguments() | dict(fixed=", ".join(fixed), parameter=parameter, values=grid)
    with Watch("profile", progress, checkpoint, given) as watch:
        if objective.is_traced() or is_traced(grid):
            rows = (list(whole.values(one).values()) for one in models)
            fits = repeated_fits.as_batch(
                fitter, whole, jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows), watch
            )
        else:
            watch.migrate(format_1.of_profile(fitter, whole))
            known = watch.begin(Stage(format_1.START, []), objective.program)
            fits = _outwards(fitter, models, np.pad(grid - estimate, (0, 1)), known, watch)
    # Measured afresh, since the fit's own value may be an online one, or another filter's.
    peak = jnp.stack([estimate, fits.log_likelihood[-1]])
    fits = jax.tree.map(lambda leaf: leaf[:-1] if eqx.is_array(leaf) else leaf, fits)
    result = Profile(
        grid,
        fits.log_likelihood,
        fits.log_likelihood_error,
        fits.converged,
        fits.model,
        parameter,
        peak,
    )
    return result.labelled(objective.call.timeline.data.labels)


def _outwards(
    fitter: Fitter, models: list[Model], shifts: np.ndarray, known: list[FitResult], watch: Watch
) -> FitResult:
    """Fit each model, outwards from the last, which is the estimate.

    `shifts` has each model's value of the profiled parameter, less the estimate's. The fits of the
    first few models may be `known` already.
    """
    last = len(models) - 1
    order = [last, *sorted(range(last), key=lambda place: (shifts[place] < 0, abs(shifts[place])))]

    def fit(earlier: list[FitResult], inner: Watch) -> FitResult:
        place = order[len(earlier)]
        if place < len(known):
            return known[place]
        point_fitter = repeated_fits.restarted(fitter, models[place], place)
        fitted = [n for n, one in enumerate(earlier) if np.isfinite(float(one.log_likelihood))]
        if not fitted:
            return point_fitter.fit(None, inner)
        nearest = min(fitted, key=lambda n: abs(shifts[order[n]] - shifts[place]))
        # Only the latest fit still holds its curvature.
        search = earlier[-1].state.search
        state = dataclasses.replace(earlier[nearest].state, iteration=None, search=search)
        return point_fitter.fit(state, inner)

    fits = repeated_fits.in_turn(fit, len(order), watch)
    return repeated_fits.stacked([fits[n] for n in np.argsort(order)])


def _located(space: Space, parameter: str) -> tuple[Any, int]:
    """The parameter that holds this entry, and the entry's place in it."""
    values = space.values(space.model)
    for one in space.free:
        names = entry_names({one.name: values[one.name]})
        if parameter in names or (parameter == one.name and len(names) == 1):
            if not isinstance(one.constraint, Real | Positive | Interval):
                raise ValueError(
                    f"`{parameter}` is tied to other entries by its constraint, and cannot be held "
                    "alone. Give the model a separate parameter for it."
                )
            return one, names.index(parameter) if parameter in names else 0
    raise ValueError(
        f"`parameter` is {parameter!r}, but the fitted ones are {entry_names(values)[:20]}."
    )


@final
class _Nothing(Estimator):
    """The estimator for a model whose only parameter is the profiled one. It only evaluates."""

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        nowhere = FitEstimate.at(jnp.zeros(0), FitHistory.blank(1, 0))
        return ascent.with_log_likelihood(
            objective, nowhere._replace(termination=Termination.CONVERGED.code())
        )
