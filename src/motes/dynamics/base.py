"""What the transitions built from dynamics share."""

import abc
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.timeline import Step
from motes.distributions.base import Distribution, Scalar, mark_invalid
from motes.distributions.marks import unscored
from motes.distributions.validity import flagged


class Evolution(Distribution):
    """The law of a state after some dynamics have run. Subclasses give `draw` and `skeleton`."""

    def has_density(self) -> bool:
        return False

    def sample(self, key: PRNGKeyArray) -> PyTree:
        # `sample` returns neither `valid` nor `log_choices`, so a fault must show in the value.
        drawn = self.draw(key)
        is_known = drawn.valid & ~jnp.isnan(drawn.log_choices)

        def marked(leaf: Array) -> Array:
            return mark_invalid(leaf, drawn.valid if leaf.dtype.kind == "f" else is_known)

        return flagged(unscored(jax.tree.map(marked, drawn.value), drawn.log_choices), is_known)

    @abc.abstractmethod
    def skeleton(self) -> PyTree:
        """The state that the same dynamics reach with no noise, in which counts are real."""

    def explain(self, key: PRNGKeyArray) -> str | None:
        """Why the draw with this concrete key is not valid, if that can be told."""
        return None

    def log_prob(self, value: PyTree) -> Scalar:
        raise TypeError(
            f"{type(self).__name__} has no density. Use a method that only simulates: "
            "ParticleFilter(), smoothers.FixedLag, gradients.MOP, IteratedFiltering or PMMH."
        )


def checked_step(step: Any, owner: str) -> Step:
    if not isinstance(step, Step):
        raise TypeError(
            f"`step` must be the one that `transition` was given, but got {type(step).__name__}. "
            f"Write {owner}(..., x, step), with the state first."
        )
    return step


def entries(x: Any, what: str) -> dict[str, Array]:
    """A state's entries by name. `what` names the caller in the error for an unnamed state."""
    if isinstance(x, Mapping) or hasattr(x, "_asdict"):
        named = x if isinstance(x, Mapping) else x._asdict()
        return {name: jax.tree.map(jnp.asarray, value) for name, value in named.items()}
    raise TypeError(
        f"{what} needs a state with names, but got {type(x).__name__}. Let `initial` give a dict "
        'or a NamedTuple, as in Dirac({"S": 990, "I": 10}).'
    )


def replaced(x: Any, changes: Mapping[str, Array]) -> Any:
    """A named state with these entries changed."""
    return {**x, **changes} if isinstance(x, Mapping) else x._replace(**changes)


def require_names(names: Iterable[Any], x: Any, what: str) -> None:
    known = entries(x, what)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{what} names {unknown[0]!r}, but the state has only {list(known)}. Correct the name, "
            "or add it to the state that `initial` gives."
        )


def require_counts(names: Iterable[str], x: Any, what: str) -> None:
    require_names(names := list(names), x, what)
    known = entries(x, what)
    for name in names:
        if not jnp.issubdtype(known[name].dtype, jnp.signedinteger):
            raise TypeError(
                f"{what} moves whole individuals, but the state's {name!r} is {known[name].dtype}, "
                "in which they could be lost to rounding. Let `initial` give an integer: 0 and not "
                "0.0, or jnp.round(value).astype(int)."
            )


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def zeroed(x: PyTree, reset: str | Iterable[str]) -> PyTree:
    """The state with the entries named in `reset` set to 0."""
    if not (names := as_names(reset)):
        return x
    require_names(names, x, "`reset`")
    known = entries(x, "`reset`")
    return replaced(x, {name: jax.tree.map(jnp.zeros_like, known[name]) for name in names})


def rate_fault(what: str, rate: Array) -> str | None:
    """An error message if some entry of this concrete rate is negative or not finite."""
    if (valid := is_rate(rate)).all():
        return None
    value = float(rate.ravel()[jnp.argmin(valid.ravel())])
    if value < 0:
        return (
            f"{what} has the negative rate {value:.4g}. Keep it at 0 or more, as with "
            "jnp.maximum(rate, 0) or a Positive() parameter."
        )
    return f"{what} has the rate {value}. Look for a division by 0, or an overflow."


def count_fault(x: Any, names: Iterable[str], remedy: str) -> str | None:
    """An error message if one of these entries of a concrete state is negative."""
    known = entries(x, "A state")
    negative = (name for name in names if (known[name] < 0).any())
    return next((f"The count {one!r} is {known[one].min()}. {remedy}" for one in negative), None)


def is_rate(rate: Array) -> Array:
    return (rate >= 0) & (rate < jnp.inf)


def sum_xlogy(count: Array, value: Array) -> Scalar:
    """The sum of count * log(value), with a finite derivative where both are 0."""
    return jnp.sum(count * jnp.log(jnp.where(count > 0, value, 1)))


def like_state(field: PyTree, x: PyTree, extra: tuple[int, ...], name: str) -> PyTree:
    """A vector field in the shapes of the state, with any `extra` axis."""
    leaves, structure = jax.tree.flatten(x)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(field)]
    except (ValueError, TypeError):
        parts = None
    if parts is None or any(
        part.shape not in ((), leaf.shape + extra) for part, leaf in zip(parts, leaves, strict=True)
    ):
        axis = f", with a last axis of {extra[0]}" if extra else ""
        matrix = " A matrix needs `num_noises`." if name == "diffusion" and not extra else ""
        raise ValueError(
            f"`{name}` must return something like the state, {laws.describe(x)}{axis}, but gave "
            f"{jax.tree.map(jnp.shape, field)}. Give every entry a value, if only 0.{matrix}"
        )
    return structure.unflatten(parts)
