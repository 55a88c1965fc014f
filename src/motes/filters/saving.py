"""What `filter` can keep of each step beyond its means and variances."""

from collections.abc import Callable, Iterable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from motes.core import options
from motes.core.results import USUAL_LEVELS
from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud
from motes.filters.base import Filter
from motes.filters.call import Call, FilterGradient
from motes.gaussian.normal import unflatten
from motes.numerics.keys import Stream, derive

_NAMES = ("particles", "ancestors", "quantiles", "residuals", "monte_carlo_variance")


@final
class Save(eqx.Module):
    """Extra results to ask of `filter`, each in the result's field of the same name.

    Args:
        particles: Each row's cloud, and its normalised `log_weights`.
        ancestors: For each particle, the index of its parent in the row before.
        quantiles: Probabilities at which to take the quantiles of each entry of the state. True
            means 0.05, 0.5 and 0.95.
        residuals: For each observed entry, the normal quantile of its rank in its one-step
            prediction. Under the true model they are standard normal, and independent over rows.
        monte_carlo_variance: The variance of `log_likelihood` and `mean` over keys, estimated from
            this one run.
        fn: `fn(particles, weights)` of each row's cloud, whose weights sum to 1. Its results are
            the field `values`.
    """

    particles: bool = eqx.field(static=True)
    ancestors: bool = eqx.field(static=True)
    quantiles: tuple[float, ...] = eqx.field(static=True)
    residuals: bool = eqx.field(static=True)
    monte_carlo_variance: bool = eqx.field(static=True)
    fn: Callable[..., PyTree] | None

    def __init__(
        self,
        *,
        particles: bool = False,
        ancestors: bool = False,
        quantiles: bool | float | Iterable[float] = False,
        residuals: bool = False,
        monte_carlo_variance: bool = False,
        fn: Callable[..., PyTree] | None = None,
    ) -> None:
        self.particles = options.flag(particles, "particles")
        self.ancestors = options.flag(ancestors, "ancestors")
        if isinstance(quantiles, bool):
            quantiles = USUAL_LEVELS if quantiles else ()
        self.quantiles = options.levels(quantiles, "quantiles")
        self.residuals = options.flag(residuals, "residuals")
        self.monte_carlo_variance = options.flag(monte_carlo_variance, "monte_carlo_variance")
        self.fn = None if fn is None else options.function(fn, "fn", "particles", "weights")


def as_save(save: Any) -> Save:
    """Convert a `Save`, the names of some of its options, or a function, to a `Save`."""
    names = [save] if isinstance(save, str) else [] if save is None else save
    if isinstance(names, list | tuple | set):
        if unknown := [name for name in names if not (isinstance(name, str) and name in _NAMES)]:
            raise ValueError(f"`save` names {unknown[0]!r}, but can name only {list(_NAMES)}.")
        flags: dict[str, Any] = dict.fromkeys(names, True)
        save = Save(**flags)
    elif callable(save) and not isinstance(save, type):
        save = Save(fn=save)
    return options.instance(save, Save, "save", "motes.Save(quantiles=(0.05, 0.95))")


def checked_save(save: Any, algorithm: Filter) -> Save:
    """Convert to a `Save`, and raise if the filter cannot provide what it asks for."""
    save, name = as_save(save), type(algorithm).__name__
    if save.ancestors and not algorithm.has_particles:
        raise ValueError(f"{name} does not resample, so it has no ancestors. Use ParticleFilter().")
    if save.monte_carlo_variance:
        algorithm.require_genealogy()
    return save


def require_differentiable(save: Save, gradient: FilterGradient) -> None:
    """Refuse what would have a wrong derivative, or no meaning, with this gradient."""
    for name in ("quantiles", "residuals", "monte_carlo_variance"):
        if getattr(save, name):
            raise ValueError(
                f"`{name}` has no right derivative, so it cannot be saved with a `gradient`. Save "
                "it in another call, without one."
            )
    if save.ancestors and not gradient.has_ancestors:
        raise ValueError(
            f"With {type(gradient).__name__}, a particle has no single ancestor. Drop `ancestors` "
            "from `save`, or use gradient=motes.gradients.MOP()."
        )


def of_cloud(save: Save, cloud: Cloud) -> dict[str, PyTree]:
    """The particles and the function's values, if they are asked for."""
    (particles, weights), kept = cloud[:2], {}
    if save.particles:
        kept |= {"particles": particles, "log_weights": weights.log_normalized()}
    if save.fn is not None:
        kept["values"] = jax.tree.map(jnp.asarray, save.fn(particles, weights.normalized()))
    return kept


def extras(save: Save, call: Call, before: Any, row: Row, outcome: StepResult) -> dict[str, PyTree]:
    """The extra results of one step from the belief `before`, keyed by field of the result."""
    key, kept = derive(call.key, Stream.SAVED, row.step.index), {}
    if save.particles or save.fn is not None:
        kept = of_cloud(save, call.algorithm.cloud(outcome.belief, derive(key, Stream.PART)))
    if save.ancestors:
        kept["ancestors"] = outcome.detail.selection.ancestors
    if save.quantiles:
        if not hasattr(outcome.belief, "quantiles"):
            name = type(outcome.belief).__name__
            raise TypeError(f"{name} has no method `quantiles`. Write one, or drop it from `save`.")
        kept["quantiles"] = outcome.belief.quantiles(save.quantiles)
    if save.residuals:
        residuals = call.algorithm.residuals(call.model, key, before, row, outcome)
        kept["residuals"] = unflatten(residuals, row.y)
    return kept
