"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32
from scipy.special import ndtri

from motes.core import options
from motes.core.constraints import Simplex
from motes.core.frames import Labels
from motes.core.model import Model
from motes.core.parameters import Space, entry_names, parameters
from motes.core.results import Result, format_table
from motes.core.verbs import entry_point
from motes.engine.status import Status
from motes.estimators import reasons
from motes.estimators.base import MOST_MEASURED, FitEstimate, Termination
from motes.estimators.objective import Theta
from motes.estimators.standard_errors.delta_method import Derived, Uncertainty
from motes.estimators.standard_errors.plateaus import Cause
from motes.priors.modes import profiled
from motes.priors.parameterisation import Parameterisation
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, is_traced


class Trace(NamedTuple):
    """One row for each step of a fit. Under `jit` or `vmap` the unused rows hold NaN."""

    log_likelihood: Float[Array, " steps"]
    """It includes the log-density of any prior."""
    parameters: dict[str, Array]
    """The values by name. It is empty where there are too many parameters for standard errors."""


@final
class _Details(eqx.Module):
    """What a result knows beyond its public fields."""

    uncertainty: Uncertainty | None
    causes: Int32[Array, " size"]
    worst: Int32[Array, ""]
    used: Int32[Array, ""]
    num_particles: Int32[Array, ""]
    num_idle: Int32[Array, ""]
    """How many coordinates have no effect, as they stand for zeros of a traced `Simplex`."""
    data: UInt32[Array, "2"]
    """A digest of the observations, or zeros if they are not all known."""
    fixed: tuple[str, ...] = eqx.field(static=True)
    log_prior: Float[Array, ""] | None = None
    hyperparameters: dict[str, Array] | None = None


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Result):
    """A maximum likelihood estimate, or with a prior, a posterior mode."""

    model: Model
    standard_errors: dict[str, Array]
    """By name, on the natural scale: infinite if unidentified, NaN if not measured, 0 if fixed."""
    log_likelihood: Float[Array, ""]
    """At the estimate; with a particle filter, from the mean of several fresh likelihoods.

    For an online estimator it is that of each row given the estimate before it.
    """
    log_likelihood_error: Float[Array, ""]
    """Its Monte Carlo standard error: 0 for an exact filter, NaN where not measured."""
    trace: Trace
    state: PyTree
    """Where the estimator stopped, for `fit(state=)`. Its contents are private."""
    _termination: Int32[Array, ""]
    _status: Status
    _num_steps: Int32[Array, ""]
    _size: int = dataclasses.field(metadata={"static": True})
    starts: "FitResult | None" = None
    """With `starts=`, the fit from each, along the first axis of each leaf."""
    _details: _Details | None = None
    """It is None in a result that the first release saved."""

    def _space(self) -> Space:
        """The free entries, of one member if this is a batch."""
        model, members = self.model, (0,) * np.ndim(self.log_likelihood)
        if members:
            model = jax.tree.map(lambda x: x[members] if eqx.is_array(x) else x, model)
        if (details := self._details) is None:
            names = (one.name for one in parameters(model))
            return Space(model, [name for name in names if name not in self.standard_errors])
        if (idle := concrete(details.num_idle)) is not None and idle.any():
            # The fit saw its zeros traced, and so gave them coordinates.
            return eqx.filter_eval_shape(Space, model, details.fixed).about(model)
        return Space(model, details.fixed)

    @property
    def names(self) -> tuple[str, ...]:
        """The entries that were free to vary, in the order of the rows of `covariance`."""
        return self._space().names()

    @property
    @entry_point
    def covariance(self) -> Float[Array, "entries entries"]:
        """The covariance of the estimates of `names`, on the natural scale.

        It is NaN if it was not measured. An unidentified entry has an infinite variance, and NaN
        covariances.
        """
        if self._is_batched():
            return eqx.filter_vmap(lambda fit: fit.covariance)(self)
        # A fit by the first release may have kept only its standard errors.
        variances = self._errors() ** 2
        diagonal = jnp.where(jnp.eye(len(variances), dtype=bool), variances, jnp.nan)
        if self._details is None or self._details.uncertainty is None:
            return diagonal
        matrix = _covariance(self._space(), self._details.uncertainty)
        return jnp.where(jnp.isnan(matrix), diagonal, matrix)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The entries in any direction that the data do not determine, or that ends at an edge."""
        self._require_single()
        pairs = zip(self.names, np.isinf(np.asarray(self._errors())), strict=True)
        return tuple(name for name, is_flat in pairs if is_flat)

    def _errors(self) -> Float[Array, " entries"]:
        space = self._space()
        return space.entries(space.named(self.standard_errors))

    @entry_point
    def derive(self, fn: Callable[[Any], PyTree], level: float = 0.95) -> Derived:
        """The estimate of `fn(model)`, its standard error by the delta method, and an interval.

        `fn` is written in `jax.numpy`, and returns any pytree of real numbers. The result has the
        fields `estimate`, `standard_error`, `low` and `high`, each of that structure. A quantity
        that changes along an unidentified direction has an infinite error. One that does not, such
        as the product of two parameters on a ridge, has a finite one.
        """
        fn, level = options.function(fn, "fn", "model"), options.level(level, "level")
        if self._is_batched():
            return eqx.filter_vmap(lambda fit: fit.derive(fn, level))(self)
        uncertainty, space = self._details and self._details.uncertainty, self._space()
        if not uncertainty or (
            (spread := concrete(uncertainty.spread)) is not None and np.isnan(spread).any()
        ):
            raise ValueError(
                "This fit holds no covariance, so a function of its estimate has no standard "
                "error. Fit `.model` again with no `method` and with standard_errors=True, for at "
                f"most {MOST_MEASURED} free numbers."
            )

        def quantity(point: Theta) -> PyTree:
            return jax.tree.map(_as_quantity, fn(space.at(point)))

        return uncertainty.derived(quantity, float(ndtri((1 + level) / 2)))

    @property
    def log_prior(self) -> Float[Array, ""] | None:
        """The log-density of `prior` at the estimate, or None if there was no prior."""
        return None if self._details is None else self._details.log_prior

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """The values of the prior's hyperparameters at the joint mode."""
        return (self._details and self._details.hyperparameters) or {}

    @property
    def _height(self) -> Float[Array, ""]:
        """What the fit maximised."""
        return self.log_likelihood + (0 if self.log_prior is None else self.log_prior)

    @property
    def method(self) -> str:
        """What moved the estimate, and the size of the last filter."""
        self._require_single()
        if self._details is None:
            return "not recorded"
        return reasons.method(int(self._details.used), int(self._details.num_particles))

    @property
    @entry_point
    def aic(self) -> Float[Array, ""]:
        """Akaike's (1974) criterion, for the numbers that were free to vary. Less is better."""
        return 2 * self._num_free - 2 * self.log_likelihood

    @property
    def _num_free(self) -> Int32[Array, ""] | int:
        return self._size if self._details is None else self._size - self._details.num_idle

    @entry_point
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
        return self._termination == Termination.CONVERGED

    @property
    def reason(self) -> str:
        """Why the fit stopped, and what to change if it did not converge."""
        self._require_single()
        details, space = self._details, self._space()
        causes, worst, to_hold = dict.fromkeys(self.unidentified, Cause.RIDGE), None, ()
        if details is not None and details.uncertainty is not None:
            names = space.coordinate_names()
            by_coordinate = {
                name: Cause(int(code))
                for name, code in zip(names, np.asarray(details.causes), strict=True)
                if code
            }
            causes = (
                causes
                | {name: cause for name, cause in by_coordinate.items() if name in causes}
                | _vanishing(space, causes)
            )
            to_hold = tuple(name for name in by_coordinate if name in causes) or tuple(causes)
            to_hold = to_hold and (*details.fixed, *to_hold)
            worst = names[int(details.worst)] if details.worst >= 0 and len(names) > 1 else None
        termination, error = Termination(int(self._termination)), float(self.log_likelihood_error)
        return reasons.reason(termination, self._status.message, worst, causes, to_hold, error)

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        outcome = "converged" if self.converged else f"NOT converged\n{self.reason}"
        error = self.log_likelihood_error
        noise = f" (Monte Carlo error {error:.3f})" if error > 0 else ""
        if self.log_prior is not None:
            return (
                f"Posterior mode: log-likelihood {self.log_likelihood:.3f}{noise}, log-prior "
                f"{self.log_prior:.3f}, {outcome}"
            )
        return (
            f"Fit: log-likelihood {self.log_likelihood:.3f}{noise}, AIC {self.aic:.2f}, {outcome}"
        )

    def __repr__(self) -> str:
        if is_traced(self) or self._is_batched() or self._details is None:
            return super().__repr__()
        values = (
            f"\nHyperparameter {name}: {value}" for name, value in self.hyperparameters.items()
        )
        return f"{super().__repr__()}{''.join(values)}\nBy {self.method}."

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


def _as_quantity(leaf: Any) -> Array:
    if not (eqx.is_inexact_array(leaf) or isinstance(leaf, float)):
        raise TypeError(
            f"`fn` must return real numbers, which have derivatives, but gave {leaf!r:.60}. Leave "
            "out any rounding or comparison."
        )
    return jnp.asarray(leaf)


def _vanishing(space: Space, names: dict[str, Cause]) -> dict[str, Cause]:
    """Which of these entries are probabilities near 0 or 1, whose logits may look like a ridge."""
    values, causes = space.values(space.model), {}
    for parameter in space.free:
        if isinstance(parameter.constraint, Simplex):
            pairs = zip(
                entry_names({parameter.name: values[parameter.name]}),
                np.ravel(values[parameter.name]),
                strict=True,
            )
            for name, value in pairs:
                if name in names and not 0.01 < value < 0.99:
                    causes[name] = Cause.LOW_EDGE if value < 0.5 else Cause.HIGH_EDGE
    return causes


@filter_jit
def _covariance(space: Space, uncertainty: Uncertainty) -> Array:
    return uncertainty.covariance(lambda point: space.entries(space.at(point)))


@filter_jit
def _at(
    space: Space, point: Theta, uncertainty: Uncertainty | None
) -> tuple[Model, dict[str, Array]]:
    def values(point: Theta) -> dict[str, Array]:
        return space.values(space.at(point))

    if uncertainty is None:
        return space.at(point), jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), values(point))
    return space.at(point), uncertainty.standard_errors(values)


@filter_jit
def _values_along(space: Space, points: Float[Array, "steps size"]) -> dict[str, Array]:
    return jax.vmap(lambda point: space.values(space.at(point)))(points)


def in_natural_terms(
    space: Space,
    estimate: FitEstimate,
    data: UInt32[Array, "2"],
    prior: Parameterisation | None = None,
) -> FitResult:
    """The result, with standard errors by the delta method."""
    point, history, size = estimate.point, estimate.history, len(estimate.point)
    uncertainty = None
    if 0 < size <= MOST_MEASURED:
        unknown = jnp.full((size, size), jnp.nan, float)
        spread, flat = estimate.spread, estimate.flat
        uncertainty = Uncertainty(
            point, unknown if spread is None else spread, unknown if flat is None else flat
        )
    model, errors = _at(space, point, uncertainty)
    log_prior, hyperparameters = (None, None) if prior is None else profiled(prior, model)
    details = _Details(
        uncertainty,
        jnp.zeros(size if uncertainty else 0, jnp.int32)
        if estimate.causes is None
        else estimate.causes,
        jnp.int32(-1 if estimate.worst is None else estimate.worst),
        jnp.asarray(estimate.used),
        jnp.asarray(estimate.num_particles),
        jnp.int32(space.idle().sum() if space.holds and size else 0),
        data,
        space.fixed,
        log_prior,
        hyperparameters,
    )
    trace = Trace(
        history.values, {} if history.points is None else _values_along(space, history.points)
    )
    value = estimate.log_likelihood, estimate.log_likelihood_error
    if details.log_prior is not None:
        value = value[0] - details.log_prior, value[1]
    private_fields = estimate.termination, estimate.status, history.length, size
    return FitResult(
        model, errors, *value, trace, estimate.state, *private_fields, _details=details
    )


def trimmed(result: FitResult) -> FitResult:
    """The result without the rows of its trace that were not used, where that can be seen."""
    if (count := concrete(result._num_steps)) is None or is_traced(result.trace):
        return result
    trace = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[:count]), result.trace)
    return dataclasses.replace(result, trace=trace)
