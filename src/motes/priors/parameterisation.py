"""The parameters that have a prior, and the position u by which samplers move them.

A prior is a product p(θ_1) p(θ_2 | θ_1) ... in the order of a Chain; a dict is the case in which no
factor reads another. With θ_k = h_k(u_k) on the scale of priors/constrained.py, u has the density

    prod_k p(h_k(u_k) | θ_1, ..., θ_{k-1}) |det h_k'(u_k)|

A hyperparameter is a factor that the model does not hold. A derived part is a Dirac, and has a
value but no position.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from motes.core import laws, options
from motes.core.constraints import Real
from motes.core.model import Model
from motes.core.parameters import Parameter, Space, parameters, within
from motes.distributions import Chain, Dirac
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution, Scalar, all_of
from motes.distributions.chain import Part
from motes.numerics import draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.priors.constrained import (
    checked_prior,
    is_inside,
    is_integer,
    is_structured,
    log_mass_within,
    scale_within,
    until_valid,
)
from motes.priors.scales import Scale, log_product
from motes.runtime.compiling import light_jit

Position = dict[str, Array]
"""Each parameter that has a prior, by name, on the scale on which samplers move it."""

_DRAWS_TO_DIAGNOSE, _DRAWS_FOR_MEDIAN = 1000, 15
# The median of a vague prior may be a logarithm whose exponential overflows.
_FURTHEST_LOGARITHM = 20


class Factor(NamedTuple):
    """One part of the prior, given the values of the parts before it."""

    place: int
    name: str
    law: Distribution
    scale: Scale


@final
class Parameterisation(eqx.Module):
    """A model and its prior, with the maps between positions and parameter values."""

    space: Space
    priors: tuple[Part, ...]
    transforms: bool = eqx.field(static=True)
    """Whether parameters are moved on an unconstrained scale. If not, a position is a value."""
    order: tuple[str, ...] = eqx.field(static=True, default=())
    """The names of `priors`, if they came as a Chain. Otherwise they go with `space.free`."""
    derived: tuple[str, ...] = eqx.field(static=True, default=())
    medians: Position | None = None
    """Where the hyperparameters start, if there are any."""

    def __init__(self, model: Model, prior: Any, transforms: bool) -> None:
        known = [p.name for p in parameters(model)]
        given = _by_name(prior, known)
        self.space = Space(model, [name for name in known if name not in given], holds_zeros=False)
        self.space.require_inside("Give it a value inside, or hold it there by giving it no prior.")
        self.order, self.transforms = tuple(given) if isinstance(prior, Chain) else (), transforms
        self.priors = tuple(
            options.function(part, name, "earlier")
            if self.order and not isinstance(part, Distribution)
            else self._checked(name, part)
            for name in self._every_name()
            for part in [given[name]]
        )
        self.derived, self.medians = (), None
        for p in self.space.free:
            if not transforms and is_structured(p.constraint):
                raise ValueError(
                    f"`move` has a setting in the parameters' own units, and cannot keep "
                    f"`{p.name}` {p.constraint.requirement()}. Leave its steps to be tuned."
                )
        if self.order:
            self.derived = _derived_parts(self._chain(), self.space.values(model), known)
            self.medians = _medians(self) if self.hyperparameters else None

    def _every_name(self) -> tuple[str, ...]:
        return self.order or tuple(p.name for p in self.space.free)

    @property
    def names(self) -> list[str]:
        """The names in a position."""
        return [name for name in self._every_name() if name not in self.derived]

    @property
    def hyperparameters(self) -> list[str]:
        return [name for name in self.names if name not in (p.name for p in self.space.free)]

    @property
    def is_independent(self) -> bool:
        return all(isinstance(part, Distribution) for part in self.priors)

    def size(self) -> int:
        """How many numbers there are to infer."""
        values = self.space.values(self.space.model) | (self.medians or {})
        return sum(values[name].size for name in self.names)

    def _chain(self) -> Chain:
        return Chain(**dict(zip(self._every_name(), self.priors, strict=True)))

    def _parameter(self, name: str) -> Parameter:
        return next((p for p in self.space.free if p.name == name), Parameter(name, -1, Real()))

    def _checked(self, name: str, law: Any) -> Distribution:
        like = self.space.values(self.space.model).get(name)
        shape = getattr(law.template(), "shape", None) if like is None else like.shape
        if shape is None:
            raise TypeError(
                f"`prior` names {name!r}, which is not a parameter of this model. As a "
                "hyperparameter it needs a law that draws one array, such as a named distribution."
            )
        return checked_prior(law, self._parameter(name), shape)

    def along(self, value_of: Callable[[Factor], Array]) -> tuple[dict[str, Array], list[Factor]]:
        """Go through the prior in order, given how each factor finds its value."""
        like, values, factors = self.space.values(self.space.model), {}, []
        for place, (name, law) in enumerate(zip(self._every_name(), self.priors, strict=True)):
            if not isinstance(law, Distribution):
                law = self._chain().law_of(place, values)
                law = law if name in self.derived else self._checked(name, law)
            if isinstance(law, Dirac):
                value = jnp.broadcast_to(law.value, like[name].shape) if name in like else law.value
            else:
                scale = scale_within(law, self._parameter(name).constraint, self.transforms)
                factors.append(Factor(place, name, law, scale))
                value = value_of(factors[-1])
            dtype = like.get(name, value).dtype
            values[name] = value if value.dtype == dtype else value.astype(dtype)
        return values, factors

    def _at(self, position: Position) -> tuple[dict[str, Array], list[Factor]]:
        return self.along(lambda factor: factor.scale.constrain(position[factor.name]))

    def _located(self, position_of: Callable[[Factor], Array]) -> Position:
        position = {}

        def value_of(factor: Factor) -> Array:
            position[factor.name] = position_of(factor)
            return factor.scale.constrain(position[factor.name])

        self.along(value_of)
        return position

    def _kinds(self) -> list[tuple[str, type, bool]]:
        """For each factor, its name, the class of its law, and whether that has a sampler."""
        kinds = []

        def note() -> None:
            for _, name, law, _ in self._at(self.origin())[1]:
                kind = type(law.law if isinstance(law, Adapter) else law)
                kinds.append((name, kind, law.has_sampler()))

        jax.eval_shape(note)
        return kinds

    def describe(self) -> str:
        """The kinds of the model and of each prior, which say what a position means."""
        priors = ", ".join(f"{name} ~ {kind.__name__}" for name, kind, _ in self._kinds())
        units = "" if self.transforms else " in their own units"
        return f"{type(self.space.model).__name__}({priors}){units}"

    def without_sampler(self) -> list[str]:
        return [name for name, _, has_sampler in self._kinds() if not has_sampler]

    def values(self, position: Position) -> dict[str, Array]:
        """The value of every part, hyperparameters included."""
        return self._at(position)[0]

    def model(self, position: Position) -> Model:
        # XLA would copy each map into the loops that use its value, and compile for minutes.
        return self.space.named(lax.optimization_barrier(self.values(position)))

    def locate(self, values: Mapping[str, Array], rest: Position) -> Position:
        """The position of some values, with `rest` for the others. A bad value has no density."""

        def position_of(factor: Factor) -> Array:
            if factor.name not in values:
                return rest[factor.name]
            dtype = int if is_integer(factor.law) else float
            return factor.scale.unconstrain(values[factor.name].astype(dtype))

        return self._located(position_of)

    def origin(self) -> Position:
        """The position of the model as given."""
        return self.locate(self.space.values(self.space.model), self.medians or {})

    def _log_product(
        self, values: dict[str, Array], factors: list[Factor], term: Callable[[Factor], Scalar]
    ) -> Scalar:
        """The sum of a term for each factor, allowing for the constraints."""
        terms = []
        for factor in factors:
            terms.append(term(factor))
            if not isinstance(self.priors[factor.place], Distribution):
                terms.append(-log_mass_within(factor.law, self._parameter(factor.name)))
        return jnp.where(self._admits(values), log_product(terms), -jnp.inf).astype(float)

    def _admits(self, values: dict[str, Array]) -> Bool[Array, ""]:
        """Whether the derived parts meet their constraints."""
        return all_of(
            is_inside(values[name], self._parameter(name).constraint) for name in self.derived
        )

    def log_density(self, position: Position) -> Scalar:
        """The log-density of the position, which includes the Jacobian."""
        return self._log_product(
            *self._at(position), lambda factor: factor.scale.log_density(position[factor.name])
        )

    def log_prob(self, values: Mapping[str, Array], rest: Position) -> tuple[Scalar, dict]:
        """The log-density on the natural scale, and all values, for the arguments of `locate`."""

        def value_of(factor: Factor) -> Array:
            name = factor.name
            return values[name] if name in values else factor.scale.constrain(rest[name])

        every, factors = self.along(value_of)
        total = self._log_product(every, factors, lambda f: f.law.proper_log_prob(every[f.name]))
        return total, every

    def _draw_each(self, key: PRNGKeyArray) -> tuple[Position, dict[str, Array]]:
        """A position, and for each factor whether its draw is valid."""
        origin, flags = self.origin(), {}

        def position_of(factor: Factor) -> Array:
            own, near = derive(key, Stream.INITIAL, factor.place), origin[factor.name]
            if factor.law.has_sampler():
                free, flags[factor.name] = factor.scale.draw(own)
                return free.astype(near.dtype)
            return near + draws.normal(own, near.shape, float) * jnp.maximum(jnp.abs(near) / 2, 1)

        return self._located(position_of), flags

    def draw(self, key: PRNGKeyArray) -> tuple[Position, Bool[Array, ""]]:
        """A position drawn from the prior, and whether the draw is valid.

        A prior with no sampler gives a random value near the model's own.
        """

        def attempt(key: PRNGKeyArray) -> tuple[Position, Bool[Array, ""]]:
            position, flags = self._draw_each(key)
            return position, all_of([*flags.values(), self._admits(self.values(position))])

        return until_valid(attempt, key) if self.derived else attempt(key)

    def diagnose(self) -> None:
        """After a run that could not start, raise if some prior is the cause."""
        keys, origin = per_particle(jax.random.key(0), _DRAWS_TO_DIAGNOSE), self.origin()
        flags = jax.vmap(self._draw_each)(keys)[1]
        for _, name, law, scale in self._at(origin)[1]:
            if not law.has_sampler():
                if not np.isfinite(np.asarray(scale.log_density(origin[name]))):
                    raise ValueError(
                        f"The prior of `{name}` has no sampler, so chains start at the model's "
                        "own value, where it has no finite density. Change that value."
                    )
            elif not flags[name].all():
                raise ValueError(
                    f"`{name}` must be {self._parameter(name).constraint.requirement()}, and its "
                    "prior gives next to no such values. Check the prior's own parameters, and its "
                    "support."
                )


def _by_name(prior: Any, names: list[str]) -> dict[str, Any]:
    """The prior of each parameter. A module's name covers all within it; the longest name wins."""
    if isinstance(prior, Chain):
        parts = dict(zip(prior.names, prior.parts, strict=True))
    elif isinstance(prior, Mapping):
        parts = prior
        for prefix, part in parts.items():
            if callable(part) and not hasattr(part, "log_prob") and not isinstance(part, type):
                raise TypeError(
                    f"The prior of `{prefix}` is a function. For a prior that reads others, pass "
                    "motes.distributions.Chain(**prior); for a log-density, use Density(fn)."
                )
            if not (isinstance(prefix, str) and any(within(name, prefix) for name in names)):
                raise _no_parameter(prefix, names, "mark a field with motes.param() to make it one")
    else:
        raise TypeError(
            "`prior` must be a dict of distributions by parameter name, such as "
            f'{{"sigma": Gamma(2, 1)}}, or a Chain, but is {prior!r:.60}.'
        )
    owners = {name: p for p in sorted(parts, key=len) for name in names if within(name, p)}
    given = {}
    for prefix, part in parts.items():
        if any(within(name, prefix) for name in names):
            given |= {name: part for name, owner in owners.items() if owner == prefix}
        else:
            given[prefix] = part
    return given


def _no_parameter(name: Any, names: list[str], remedy: str) -> ValueError:
    return ValueError(
        f"`prior` names {name!r}, which is not a parameter of this model. Its parameters are "
        f"{names}; {remedy}."
    )


def _derived_parts(chain: Chain, like: dict[str, Array], known: list[str]) -> tuple[str, ...]:
    """The names of the parts that are a Dirac. It refuses a hyperparameter that nothing reads."""
    derived, read = [], set()

    def visit() -> None:
        values: dict[str, Any] = {}
        for place, name in enumerate(chain.names):
            law = chain.law_of(place, values)
            if isinstance(law, Dirac):
                derived.append(name)
                if name in like and jnp.shape(law.value) not in ((), like[name].shape):
                    raise ValueError(
                        f"The prior of `{name}` gives values like {laws.describe(law.value)}, but "
                        f"that parameter has shape {like[name].shape}."
                    )
            value = jax.tree.map(jnp.zeros_like, like.get(name, law.template()))
            if laws.is_regular(law) and name in like:
                law = checked_prior(law, Parameter(name, -1, Real()), like[name].shape)
            if law.has_density() and value is not None:
                read.update(chain.names_read(place, values, value))
            values[name] = jnp.zeros(()) if value is None else value

    jax.eval_shape(visit)
    if unread := [name for name in chain.names if name not in {*like, *read, *derived}]:
        raise _no_parameter(unread[0], known, "a hyperparameter must be read by a later part")
    return tuple(derived)


@light_jit
def _medians(parameterisation: Parameterisation) -> Position:
    """The position of each hyperparameter's median, roughly, given the parts before it."""
    keys = per_particle(jax.random.key(0), _DRAWS_FOR_MEDIAN)
    given, medians = parameterisation.space.values(parameterisation.space.model), {}

    def value_of(factor: Factor) -> Array:
        if factor.name in given:
            return given[factor.name]
        median = jnp.sort(jax.vmap(factor.scale.draw)(keys)[0], axis=0)[_DRAWS_FOR_MEDIAN // 2]
        if factor.scale.constrain(median) is not median:
            median = jnp.clip(median, -_FURTHEST_LOGARITHM, _FURTHEST_LOGARITHM)
        medians[factor.name] = median
        return factor.scale.constrain(median)

    parameterisation.along(value_of)
    return medians
