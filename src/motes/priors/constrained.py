"""The prior of one parameter: its shape, its scale, and its truncation to the constraint.

The scale is that of the prior's support where it is known, and of the constraint otherwise. Either
way the prior is truncated to the constraint, so a Normal on a Positive parameter is a truncated
normal.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.constraints import Constraint, Interval, Positive, PositiveDefinite, Real, Simplex
from motes.core.parameters import Parameter
from motes.distributions import Density, Dirichlet, WrappedNormal
from motes.distributions.adapters import Adapter, adopt
from motes.distributions.base import Distribution, Entrywise, Scalar
from motes.distributions.intervals import limits, log_mass
from motes.numerics.keys import Stream, derive
from motes.priors.scales import Drawn, Scale, constrained, numpyro_support, own_scale, unchanged
from motes.runtime.tracing import select

_MATRICES = ["positive_definite", "corr_matrix"]
_MOST_TRIES = 2000


def is_structured(constraint: Constraint) -> bool:
    """Whether its entries are tied to each other."""
    return isinstance(constraint, Simplex | PositiveDefinite)


def is_integer(law: Distribution) -> bool:
    return law.has_sampler() and not jnp.issubdtype(law.template().dtype, jnp.inexact)


def _has_support(law: Distribution, *names: str) -> bool:
    """Whether this is a law from NumPyro with one of these supports."""
    if (support := numpyro_support(law)) is None:
        return False
    kinds = importlib.import_module("numpyro.distributions.constraints")
    return any(support == getattr(kinds, name) for name in names)


def checked_prior(given: Any, parameter: Parameter, shape: tuple[int, ...]) -> Distribution:
    """The prior, with an independent copy for each entry if it describes fewer."""
    what, constraint = f"The prior of `{parameter.name}`", parameter.constraint
    law = adopt(given, what)
    if not laws.is_regular(law):
        raise TypeError(
            f"{what} needs a density, and is a Simulator, a Pushforward or a Dirac. Use a named "
            "distribution or Density(fn). To hold a parameter fixed, give it no prior."
        )
    if is_structured(constraint):
        supports = ["simplex"] if isinstance(constraint, Simplex) else _MATRICES
        is_users = isinstance(law, Density | Adapter) and numpyro_support(law) is None
        is_ours = isinstance(law, Dirichlet) and isinstance(constraint, Simplex)
        if not (is_users or is_ours or _has_support(law, *supports)):
            raise ValueError(
                f"{what} does not give {constraint.requirement()}. Use a Dirichlet for shares, "
                "NumPyro's Wishart for a covariance, or Density(fn)."
            )
    try:
        drawn = law.template()
    except NotImplementedError:  # As from NumPyro's ImproperUniform.
        return Density(jax.tree_util.Partial(_on_support, given))
    if drawn is None or getattr(drawn, "shape", None) == shape:
        return law
    if hasattr(drawn, "shape") and drawn.shape == shape[len(shape) - drawn.ndim :]:
        if isinstance(law, Entrywise | Dirichlet):
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), law)
        if isinstance(law, Adapter) and numpyro_support(law) is not None:
            return Adapter(law.law.expand(shape[: len(shape) - law.law.event_dim]))
    raise ValueError(
        f"{what} gives values like {laws.describe(drawn)}, but that parameter has shape {shape}. "
        "Give the prior's own parameters that shape."
    )


def _on_support(law: Any, value: Array) -> Array:
    inside = jnp.all(law.support(value)) if hasattr(law, "support") else True
    return jnp.where(inside, jnp.sum(law.log_prob(value)), -jnp.inf)


def is_inside(value: Array, constraint: Constraint) -> Bool[Array, "..."]:
    return jnp.isfinite(constraint.unconstrain(value.astype(float)))


def until_valid(draw: Callable[[PRNGKeyArray], Drawn], key: PRNGKeyArray) -> Drawn:
    """Rejection sampling. If a draw has a flag for each entry, entries are drawn again singly."""

    def try_again(state: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count, free, accepted = state
        new, valid = draw(derive(key, Stream.PILOT, count))
        return count + 1, select(accepted, free, new), accepted | valid

    _, free, accepted = lax.while_loop(
        lambda state: (state[0] < _MOST_TRIES) & ~state[2].all(),
        try_again,
        (jnp.int32(0), *jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, key))),
    )
    return free, accepted.all()


def scale_within(law: Distribution, constraint: Constraint, transforms: bool) -> Scale:
    """The law's scale, with no mass outside the constraint. It is not normalised again."""
    if not transforms or is_integer(law):
        scale = unchanged(law)
    elif _has_support(law, "real", "real_vector", "positive_definite"):
        scale = constrained(law, constraint)
    else:
        scale = own_scale(law) or constrained(law, constraint)
    if isinstance(constraint, Real):
        return scale

    def is_allowed(free: Array) -> Bool[Array, "..."]:
        inside = is_inside(scale.constrain(free), constraint)
        if isinstance(law, Entrywise):
            return inside & jnp.isfinite(free)
        return inside.all() & jnp.isfinite(free).all()

    def attempt(key: PRNGKeyArray) -> Drawn:
        free, valid = scale.draw(key)
        return free, valid & is_allowed(free)

    def log_density(free: Array) -> Scalar:
        return jnp.where(is_allowed(free).all(), scale.log_density(free), -jnp.inf)

    return scale._replace(draw=lambda key: until_valid(attempt, key), log_density=log_density)


def log_mass_within(law: Distribution, parameter: Parameter) -> Scalar:
    """The logarithm of the mass that truncation leaves, which matters if other parts move it."""
    kind = parameter.constraint
    if not isinstance(kind, Positive | Interval) or not law.has_sampler():
        return jnp.zeros(())
    low, high = (kind.low, kind.high) if isinstance(kind, Interval) else (0.0, math.inf)
    support = numpyro_support(law)
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    least, most = cast(Any, law.value_range() if isinstance(law, Entrywise) else ends)
    are_numbers = all(isinstance(end, int | float | np.floating) for end in (least, most))
    if are_numbers and low <= least and most <= high and not (is_integer(law) and low == least):
        return jnp.zeros(())
    if not isinstance(law, Entrywise) or isinstance(law, WrappedNormal):
        raise TypeError(
            f"The prior of `{parameter.name}` depends on earlier parts, and may give values that "
            f"are not {kind.requirement()}. The mass that remains cannot be computed. Use a scalar "
            "law from motes.distributions, or a law whose support lies within that constraint."
        )
    high = np.ceil(high) - 1 if law.is_whole() else high
    return log_mass(law, *limits(low, high)).sum()
