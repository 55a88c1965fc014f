"""The parameters that have a prior, and the scale on which samplers move each.

That is the scale of the prior's support where it is known, and of the constraint otherwise. Either
way the prior is truncated to the constraint, so a Normal on a Positive parameter is a truncated
normal. For θ = h(u), samplers move the position u, whose prior density is p(h(u)) |det h'(u)|.
"""

import importlib
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from motes.core import laws
from motes.core.constraints import Constraint, PositiveDefinite, Real, Simplex
from motes.core.model import Model
from motes.core.parameters import Parameter, Space, parameters, within
from motes.distributions import Density, Dirichlet
from motes.distributions.adapters import Adapter, adopt
from motes.distributions.base import Distribution, Entrywise, Scalar, all_of
from motes.numerics import draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime.tracing import select
from motes.tempering.priors import (
    Drawn,
    Scale,
    constrained,
    numpyro_support,
    own_scale,
    unchanged,
)

Position = dict[str, Array]
"""Each parameter that has a prior, by name, on the scale on which samplers move it."""

_MATRICES = ["positive_definite", "corr_matrix"]
_MOST_TRIES = 2000
_DRAWS_TO_DIAGNOSE = 1000


@final
class Parameterisation(eqx.Module):
    """A model and its prior, with the maps between positions and parameter values."""

    space: Space
    priors: tuple[Distribution, ...]
    transforms: bool = eqx.field(static=True)
    """Whether parameters are moved on an unconstrained scale. If not, a position is a value."""

    def __init__(self, model: Model, prior: Any, transforms: bool) -> None:
        known = parameters(model)
        given = _by_parameter(prior, [p.name for p in known])
        fixed = [p.name for p in known if p.name not in given]
        self.space = Space(model, fixed, holds_zeros=False)
        self.space.require_inside("Give it a value inside, or hold it there by giving it no prior.")
        values, self.transforms = self.space.values(model), transforms
        self.priors = tuple(
            _checked(given[p.name], p, values[p.name].shape) for p in self.space.free
        )
        for p in self.space.free:
            if not transforms and _is_structured(p.constraint):
                raise ValueError(
                    f"`move` has a setting in the parameters' own units, and cannot keep "
                    f"`{p.name}` {p.constraint.requirement()}. Leave its steps to be tuned."
                )

    @property
    def names(self) -> list[str]:
        return [p.name for p in self.space.free]

    def describe(self) -> str:
        """The kinds of the model and of each prior, which say what a position means."""
        kinds = (type(law.law if isinstance(law, Adapter) else law) for law in self.priors)
        pairs = zip(self.names, kinds, strict=True)
        priors = ", ".join(f"{name} ~ {kind.__name__}" for name, kind in pairs)
        units = "" if self.transforms else " in their own units"
        return f"{type(self.space.model).__name__}({priors}){units}"

    def without_sampler(self) -> list[str]:
        pairs = zip(self.names, self.priors, strict=True)
        return [name for name, law in pairs if not law.has_sampler()]

    def _scales(self) -> dict[str, Scale]:
        pairs = zip(self.space.free, self.priors, strict=True)
        return {
            p.name: _truncated(_scale(law, p.constraint, self.transforms), law, p.constraint)
            for p, law in pairs
        }

    def values(self, position: Position) -> dict[str, Array]:
        like = self.space.values(self.space.model)
        return {
            name: scale.constrain(position[name]).astype(like[name].dtype)
            for name, scale in self._scales().items()
        }

    def model(self, position: Position) -> Model:
        # XLA would copy each map into the loops that use its value, and compile for minutes.
        return self.space.named(lax.optimization_barrier(self.values(position)))

    def locate(self, values: Mapping[str, Array]) -> Position:
        """The positions of some values; not finite, or with no density, off the support."""
        scales, priors = self._scales(), dict(zip(self.names, self.priors, strict=True))
        return {
            name: scales[name].unconstrain(
                value.astype(int if _is_integer(priors[name]) else float)
            )
            for name, value in values.items()
        }

    def origin(self) -> Position:
        """The position of the model as given."""
        return self.locate(self.space.values(self.space.model))

    def log_density(self, position: Position) -> Scalar:
        terms = (scale.log_density(position[name]) for name, scale in self._scales().items())
        return sum(terms, jnp.zeros(())).astype(float)

    def draw(self, key: PRNGKeyArray) -> tuple[Position, Bool[Array, ""]]:
        """A position drawn from the prior, and whether the draw is valid.

        A prior with no sampler gives a random value near the model's own.
        """
        position, flags = self.origin(), []
        for place, (name, scale) in enumerate(self._scales().items()):
            if self.priors[place].has_sampler():
                free, valid = scale.draw(derive(key, Stream.INITIAL, place))
                position[name] = free.astype(position[name].dtype)
                flags.append(valid)
            else:
                noise = draws.normal(
                    derive(key, Stream.INITIAL, place), position[name].shape, float
                )
                position[name] += noise * jnp.maximum(jnp.abs(position[name]) / 2, 1)
        return position, all_of(flags)

    def diagnose(self) -> None:
        """After a run that could not start, raise if some prior is the cause."""
        keys, origin = per_particle(jax.random.key(0), _DRAWS_TO_DIAGNOSE), self.origin()
        for p, law, scale in zip(
            self.space.free, self.priors, self._scales().values(), strict=True
        ):
            if not law.has_sampler():
                if not np.isfinite(scale.log_density(origin[p.name])):
                    raise ValueError(
                        f"The prior of `{p.name}` has no sampler, so chains start at the model's "
                        "own value, where it has no finite density. Change that value."
                    )
            elif not jax.vmap(scale.draw)(keys)[1].all():
                raise ValueError(
                    f"`{p.name}` must be {p.constraint.requirement()}, and its prior gives "
                    "next to no such values. Check the prior's own parameters, and its support."
                )


def _by_parameter(prior: Any, names: list[str]) -> dict[str, Any]:
    """The prior of each parameter. A module's name covers all within it; the longest name wins."""
    if not isinstance(prior, Mapping):
        raise TypeError(
            "`prior` must be a dict of distributions by parameter name, such as "
            f'{{"sigma": Gamma(2, 1)}}, but is {prior!r:.60}.'
        )
    for prefix in prior:
        if not (isinstance(prefix, str) and any(within(name, prefix) for name in names)):
            raise ValueError(
                f"`prior` names {prefix!r}, which is not a parameter of this model. Its parameters "
                f"are {names}; mark a field with motes.param() to make it one."
            )
    prefixes = sorted(prior, key=len)
    return {name: prior[p] for p in prefixes for name in names if within(name, p)}


def _is_structured(constraint: Constraint) -> bool:
    """Whether its entries are tied to each other."""
    return isinstance(constraint, Simplex | PositiveDefinite)


def _is_integer(law: Distribution) -> bool:
    return law.has_sampler() and not jnp.issubdtype(law.template().dtype, jnp.inexact)


def _has_support(law: Distribution, *names: str) -> bool:
    """Whether this is a law from NumPyro with one of these supports."""
    if (support := numpyro_support(law)) is None:
        return False
    kinds = importlib.import_module("numpyro.distributions.constraints")
    return any(support == getattr(kinds, name) for name in names)


def _checked(given: Any, parameter: Parameter, shape: tuple[int, ...]) -> Distribution:
    """The prior, with an independent copy for each entry if it describes fewer."""
    what, constraint = f"The prior of `{parameter.name}`", parameter.constraint
    law = adopt(given, what)
    if not laws.is_regular(law):
        raise TypeError(
            f"{what} needs a density, and is a Simulator, a Pushforward or a Dirac. Use a named "
            "distribution or Density(fn). To hold a parameter fixed, give it no prior."
        )
    if _is_structured(constraint):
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


def _scale(law: Distribution, constraint: Constraint, transforms: bool) -> Scale:
    if not transforms or _is_integer(law):
        return unchanged(law)
    scale = (
        None if _has_support(law, "real", "real_vector", "positive_definite") else own_scale(law)
    )
    return scale or constrained(law, constraint)


def _truncated(scale: Scale, law: Distribution, constraint: Constraint) -> Scale:
    """The scale with no mass outside the constraint. The density is not normalised again."""
    if isinstance(constraint, Real):
        return scale

    def is_inside(free: Array) -> Bool[Array, "..."]:
        inside = jnp.isfinite(constraint.unconstrain(scale.constrain(free).astype(float)))
        if isinstance(law, Entrywise):  # Entries can then be drawn again one by one.
            return inside & jnp.isfinite(free)
        return inside.all() & jnp.isfinite(free).all()

    def draw(key: PRNGKeyArray) -> Drawn:
        def try_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, free, accepted = state
            new, valid = scale.draw(derive(key, Stream.PILOT, count))
            return count + 1, select(accepted, free, new), accepted | (valid & is_inside(new))

        blank = jnp.zeros_like(jax.eval_shape(scale.draw, key)[0])
        _, free, accepted = lax.while_loop(
            lambda state: (state[0] < _MOST_TRIES) & ~state[2].all(),
            try_again,
            (jnp.int32(0), blank, jnp.zeros_like(is_inside(blank))),
        )
        return free, accepted.all()

    def log_density(free: Array) -> Scalar:
        return jnp.where(is_inside(free).all(), scale.log_density(free), -jnp.inf)

    return scale._replace(draw=draw, log_density=log_density)
