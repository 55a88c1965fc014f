"""Comparing fits by AIC (Akaike 1974) and by likelihood-ratio tests (Wilks 1938).

For fits with log-likelihoods l, independent Monte Carlo errors e and k free parameters:

    AIC_i = 2 k_i - 2 l_i                       with error 2 e_i
    D_ij  = 2 (l_i - l_j), where k_i > k_j      with error 2 sqrt(e_i^2 + e_j^2)
    p_ij  = P(chi-squared on k_i - k_j degrees of freedom > D_ij)

The error of p is half of its change from one error below D to one error above.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from motes.core import options
from motes.core.frames import Labels
from motes.core.parameters import parameters
from motes.core.results import Result, format_table
from motes.core.verbs import entry_point
from motes.estimators.results import FitResult
from motes.runtime.tracing import is_traced

# A difference of fewer Monte Carlo errors than this may be noise.
_ERRORS = 2
# Rounding cannot explain a likelihood-ratio statistic that is further below 0 than this.
_ROUNDING = 0.01


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(f"`{name}`" for name, flag in zip(names, chosen, strict=True) if flag)


def _arrays(result: Any) -> dict[str, np.ndarray]:
    """The fields that have an entry for each row."""
    fields = (field.name for field in dataclasses.fields(result) if not field.metadata)
    return {name: np.asarray(getattr(result, name)) for name in fields if name != "tests"}


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTests(Result):
    """A test for each pair of fits that differ in size. Each error is a Monte Carlo error."""

    larger: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    smaller: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """The null hypothesis of each test."""
    statistic: Float[np.ndarray, " tests"]
    """Twice the gain in log-likelihood."""
    statistic_error: Float[np.ndarray, " tests"]
    degrees_of_freedom: Int[np.ndarray, " tests"]
    p_value: Float[np.ndarray, " tests"]
    p_value_error: Float[np.ndarray, " tests"]

    def _is_batched(self) -> bool:
        return np.ndim(self.statistic) > 1

    def _headline(self) -> str:
        if not self.larger:
            return "There is no likelihood-ratio test between fits of equal size."
        return "Likelihood-ratio tests, which assume that the smaller model is nested in the larger"

    def _row_labels(self) -> Labels:
        pairs = zip(self.larger, self.smaller, strict=True)
        return Labels([" against ".join(pair) for pair in pairs], "test", self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        return _arrays(self)

    def _table(self) -> str:
        if not self.larger:
            return ""
        labels, noise = self._row_labels(), _ERRORS * self.statistic_error
        lines = [format_table(self._columns(), labels, abridge=False)]
        if names := _listed(labels.values, np.abs(self.statistic) < noise):
            lines.append(f"The statistic is within Monte Carlo error of 0 for {names}.")
        if names := _listed(labels.values, self.statistic < -np.fmax(noise, _ROUNDING)):
            lines.append(
                f"The larger model fits worse in {names}. Either the two are not nested, or its "
                "fit missed the maximum: start it from the smaller model's estimate."
            )
        return "\n".join(lines)


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """A row for each fit, in the order given. Each error is a Monte Carlo standard error."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    num_parameters: Int[np.ndarray, " fits"]
    """How many numbers were free to vary."""
    log_likelihood: Float[np.ndarray, " fits"]
    log_likelihood_error: Float[np.ndarray, " fits"]
    aic: Float[np.ndarray, " fits"]
    aic_error: Float[np.ndarray, " fits"]
    aic_difference: Float[np.ndarray, " fits"]
    """How far each AIC is above the least."""
    aic_difference_error: Float[np.ndarray, " fits"]
    converged: Bool[np.ndarray, " fits"]
    tests: LikelihoodRatioTests
    """The likelihood-ratio tests, which have a `to_frame` of their own."""
    _cautions: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def _is_batched(self) -> bool:
        return np.ndim(self.aic) > 1

    def _headline(self) -> str:
        best = self.names[int(np.argmin(self.aic))]
        return f"Comparison of {len(self.names)} fits: `{best}` has the least AIC"

    def _row_labels(self) -> Labels:
        return Labels(list(self.names), "fit", self._labels.library)

    def _columns(self) -> dict[str, np.ndarray]:
        return _arrays(self)

    def _table(self) -> str:
        def shown(values: np.ndarray, errors: np.ndarray) -> list[str]:
            pairs = zip(values, errors, strict=True)
            return [f"{value:.2f}" + (f" ({error:.2f})" if error else "") for value, error in pairs]

        # `format_table` keeps five digits, too few to tell large log-likelihoods apart.
        columns = [
            ["fit", *self.names],
            ["num_parameters", *map(str, self.num_parameters)],
            ["log_likelihood", *shown(self.log_likelihood, self.log_likelihood_error)],
            ["aic", *shown(self.aic, self.aic_error)],
            ["aic_difference", *shown(self.aic_difference, self.aic_difference_error)],
        ]
        widths = [max(map(len, column)) for column in columns]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in zip(*columns, strict=True)
        ]
        return "\n".join([*lines, *self._notes(), "", repr(self.tests).rstrip(), *self._cautions])

    def _notes(self) -> Iterator[str]:
        if self.log_likelihood_error.any():
            yield "Monte Carlo errors are in brackets."
        if names := _listed(self.names, ~self.converged):
            yield f"NOT converged, so the log-likelihood may be too low: {names}."
        if names := _listed(self.names, np.isnan(self.log_likelihood_error)):
            yield f"The Monte Carlo error was not measured for {names}."
        if names := _listed(self.names, self.aic_difference < _ERRORS * self.aic_difference_error):
            yield (
                f"The difference in AIC is within Monte Carlo error for {names}. Use more "
                "particles to tell them apart."
            )


@entry_point
def compare(fits: Mapping[str, FitResult]) -> Comparison:
    """Compare fits to the same data by AIC and likelihood-ratio tests, with Monte Carlo errors.

    Each pair of fits that differ in size has a test (Wilks 1938), which holds only if the smaller
    model is a special case of the larger. That is for you to judge. AIC needs no nesting. The
    errors take the fits' Monte Carlo noise to be independent, and leave out any distance by which a
    search missed its maximum. No filter is run.

    Args:
        fits: Two or more results of `motes.fit`, by the names to show.
    """
    fits = _checked(fits)
    names, library = tuple(fits), next(iter(fits.values()))._labels.library

    def column(field: str, dtype: type) -> np.ndarray:
        return np.array([getattr(fit, field) for fit in fits.values()], dtype)

    sizes, values = column("_num_free", int), column("log_likelihood", float)
    errors = column("log_likelihood_error", float)
    aic, pair_errors = 2 * sizes - 2 * values, 2 * np.hypot(errors[:, None], errors)
    np.fill_diagonal(pair_errors, 0)
    larger, smaller = np.nonzero(sizes[:, None] > sizes)
    statistic, noise = 2 * (values[larger] - values[smaller]), pair_errors[larger, smaller]
    degrees = sizes[larger] - sizes[smaller]
    high, p_value, low = (
        chdtrc(degrees, np.maximum(statistic + shift, 0)) for shift in (-noise, 0, noise)
    )
    tests = LikelihoodRatioTests(
        larger=tuple(names[place] for place in larger),
        smaller=tuple(names[place] for place in smaller),
        statistic=statistic,
        statistic_error=noise,
        degrees_of_freedom=degrees,
        p_value=p_value,
        p_value_error=(high - low) / 2,
    )
    return Comparison(
        names=names,
        num_parameters=sizes,
        log_likelihood=values,
        log_likelihood_error=errors,
        aic=aic,
        aic_error=2 * errors,
        aic_difference=aic - aic.min(),
        aic_difference_error=pair_errors[np.argmin(aic)],
        converged=column("converged", bool),
        tests=tests.labelled(Labels(library=library)),
        _cautions=tuple(_cautions(fits, tests)),
    ).labelled(Labels(library=library))


def _checked(fits: Any) -> dict[str, FitResult]:
    example = 'motes.compare({"small": one, "large": other})'
    if not isinstance(fits, Mapping) or not all(isinstance(name, str) for name in fits):
        raise TypeError(f"`fits` must be a dict of fits whose keys are text, as in {example}.")
    if len(fits) < 2:
        raise ValueError(f"`fits` must hold at least two fits, as in {example}.")
    for name, fit in fits.items():
        options.instance(fit, FitResult, f"fits[{name!r}]", "the result of motes.fit")
        if is_traced(fit):
            raise TypeError("motes.compare needs concrete fits. Call it outside `jit` and `vmap`.")
        if np.ndim(fit.log_likelihood):
            raise ValueError(
                f"The fit `{name}` is a batch. Take one member first, with "
                "jax.tree.map(lambda leaf: leaf[i], fit)."
            )
        if fit.log_prior is not None:
            raise ValueError(
                f"The fit `{name}` is a posterior mode, and AIC and likelihood-ratio tests need "
                "the maximum likelihood. Fit it with no `prior`, or compare the evidence of SMC2()."
            )
        if not np.isfinite(fit.log_likelihood):
            raise ValueError(
                f"The fit `{name}` has a log-likelihood of {fit.log_likelihood}. See its `reason`, "
                "or leave it out."
            )
    labelled = {name: fit._labels.values for name, fit in fits.items()}
    lengths = {name: len(values) for name, values in labelled.items() if values is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The fits were made to different numbers of rows, {lengths}, so their likelihoods "
            "cannot be compared. Fit every model to the same data."
        )
    digests = {
        tuple(digest.tolist()): name
        for name, fit in fits.items()
        if fit._details is not None and (digest := np.asarray(fit._details.data)).any()
    }
    if len(digests) > 1:
        first, second, *_ = digests.values()
        raise ValueError(
            f"The fits `{first}` and `{second}` were made to different observations, so their "
            "likelihoods cannot be compared. Fit every model to the same data, and put any "
            "transformation of it in the model's `observation`."
        )
    return dict(fits)


def _edges(fit: FitResult) -> dict[str, int]:
    """How many entries of each parameter lie on the edge of its constraint."""
    leaves = jax.tree.leaves(fit.model)
    return {
        name: int(np.sum(constraint.on_edge(np.asarray(leaves[place]))))
        for name, place, constraint in parameters(fit.model)
    }


def _cautions(fits: dict[str, FitResult], tests: LikelihoodRatioTests) -> Iterator[str]:
    """The reasons that the fits show for doubting the chi-squared law or the count."""
    for name, fit in fits.items():
        if any(np.isinf(np.asarray(error)).any() for error in fit.standard_errors.values()):
            yield (
                f"The data do not determine every parameter of `{name}`, so its number of "
                "parameters, its AIC and its degrees of freedom may be too high."
            )
    for larger, smaller in zip(tests.larger, tests.smaller, strict=True):
        freed, held = _edges(fits[larger]), _edges(fits[smaller])
        if edges := [name for name, count in held.items() if count > freed.get(name, count)]:
            yield (
                f"`{smaller}` holds `{edges[0]}` on the edge of its constraint, so the p-value of "
                f"`{larger}` against it is likely to be too large."
            )
