"""A dict of parts that depend on each other, by the chain rule of probability.

p(x_1, ..., x_n) = p(x_1) p(x_2 | x_1) ... p(x_n | x_1, ..., x_{n-1})
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.distributions.adapters import looks_like_distribution
from motes.distributions.base import Distribution, Draw, Scalar, all_of, any_observed, is_observed
from motes.distributions.composed import Joint, as_law, joined, marked_value, part_key

Part = Distribution | Callable[[dict[str, PyTree]], Any]


class _Outline(NamedTuple):
    """What is known of a part without the values of those before it."""

    template: PyTree = None
    has_sampler: bool = False
    has_density: bool = True
    is_singular: bool = False
    noise_size: int = 0


def _readable(piece: PyTree, template: PyTree) -> PyTree:
    """A value as later parts read it: in integers if its part draws those, as data may not be."""

    def one(kind: Any, leaf: Any) -> Any:
        if kind is None or jnp.issubdtype(kind.dtype, jnp.inexact):
            return leaf
        return jnp.ceil(jnp.asarray(leaf)).astype(kind.dtype)

    return jax.tree.map(one, template, piece, is_leaf=lambda leaf: leaf is None)


@final
class Chain(Distribution):
    """A dict whose parts are drawn in the order given.

    A part is a distribution, or a function from the dict of earlier parts to one:

        Chain(chance=Beta(2, 5), cases=lambda earlier: Binomial(100, earlier["chance"]))

    It has a density if every part does. In an observation, a part may be missing unless a later one
    that is observed reads it.
    """

    parts: tuple[Part, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, /, *unnamed: Any, **parts: Any) -> None:
        if unnamed or not parts:
            raise TypeError(
                "Chain takes its parts by name, in order: Chain(a=Normal(0, 1), b=lambda earlier: "
                'Normal(earlier["a"], 1)). For a dict of them, write Chain(**parts).'
            )
        self.names = tuple(parts)
        self.parts = tuple(
            part
            if callable(part) and not looks_like_distribution(part)
            else as_law(part, f"The part `{name}` of a Chain")
            for name, part in parts.items()
        )

    def law_of(self, place: int, earlier: dict[str, PyTree]) -> Distribution:
        """The law of one part, given the values of those before it."""
        part, name = self.parts[place], self.names[place]
        if isinstance(part, Distribution):
            return part
        try:
            return as_law(part(dict(earlier)), f"What the part `{name}` of a Chain returns")
        except KeyError as error:
            if not error.args or error.args[0] not in self.names[place:]:
                raise
            raise ValueError(
                f"The part `{name}` of a Chain reads `{error.args[0]}`, but may read only those "
                f"before it, {list(self.names[:place])}. Give the parts in the order of the draws."
            ) from None

    def _outlines(self) -> list[_Outline]:
        """A function that follows a part with no sampler is taken to give a density alone."""
        outlines: list[_Outline] = []

        def outline(place: int, earlier: dict[str, PyTree]) -> None:
            law = self.law_of(place, earlier)
            facts = (law.has_sampler(), law.has_density(), law.is_singular(), law.noise_size())
            outlines.append(_Outline(law.template(), *facts))

        for place, part in enumerate(self.parts):
            if isinstance(part, Distribution):
                outline(place, {})
            elif all(one.has_sampler for one in outlines):
                shapes = zip(self.names, (one.template for one in outlines), strict=False)
                jax.eval_shape(functools.partial(outline, place), dict(shapes))
            else:
                outlines.append(_Outline())
        return outlines

    def template(self) -> PyTree:
        return {name: one.template for name, one in zip(self.names, self._outlines(), strict=True)}

    def has_sampler(self) -> bool:
        return all(one.has_sampler for one in self._outlines())

    def has_density(self) -> bool:
        return all(one.has_density for one in self._outlines())

    def is_singular(self) -> bool:
        return any(one.is_singular for one in self._outlines())

    def noise_size(self) -> int:
        return sum(one.noise_size for one in self._outlines())

    def typical(self) -> Distribution:
        """The laws of the parts at one fixed draw. With no sampler, those that are no function."""
        if self.has_sampler():
            return self.given(self.draw(jax.random.key(0)).value)
        return Joint([part for part in self.parts if isinstance(part, Distribution)])

    def is_degenerate(self) -> Array:
        return self.typical().is_degenerate()

    def bounds(self) -> list[Array]:
        return self.typical().bounds()

    def _drawn(self, key: PRNGKeyArray, noise: Array | None) -> Draw:
        drawn: dict[str, Draw] = {}
        for place, name in enumerate(self.names):
            law = self.law_of(place, {before: one.value for before, one in drawn.items()})
            if noise is None:
                drawn[name] = law.draw(part_key(key, place))
            else:
                own, noise = noise[: law.noise_size()], noise[law.noise_size() :]
                drawn[name] = law.draw_with(part_key(key, place), own)
        return joined({name: one.value for name, one in drawn.items()}, list(drawn.values()))

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self._drawn(key, None)

    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        return self._drawn(key, noise)

    def sample(self, key: PRNGKeyArray) -> dict[str, PyTree]:
        return marked_value(self.draw(key))

    def _conditionals(self, value: PyTree) -> list[tuple[Distribution, dict[str, PyTree]]]:
        """The law of each part at this value, and the dict that it was given."""
        if not isinstance(value, Mapping) or set(value) != set(self.names):
            raise ValueError(
                f"This Chain describes a dict of {list(self.names)}, but got "
                f"{jax.tree.structure(value)}. Give both the same names."
            )
        earlier, conditionals = {}, []
        for place, name in enumerate(self.names):
            conditionals.append((law := self.law_of(place, earlier), earlier))
            earlier = earlier | {name: _readable(value[name], law.template())}
        return conditionals

    def given(self, value: PyTree) -> Distribution:
        return self._joint(value).given(dict(value))

    def count_atoms(self, value: PyTree) -> Array | None:
        return self._joint(value).count_atoms(dict(value))

    def _joint(self, value: PyTree) -> Joint:
        """`given`, with any Chain within left as it is."""
        pairs = zip(self.names, self._conditionals(value), strict=True)
        return Joint({name: law for name, (law, _) in pairs})

    def log_prob(self, value: PyTree) -> Scalar:
        return self._joint(value).log_prob(dict(value))

    def proper_log_prob(self, value: PyTree) -> Scalar:
        return self._joint(value).proper_log_prob(dict(value))

    def names_read(self, place: int, earlier: dict[str, PyTree], piece: PyTree) -> set[str]:
        """The earlier parts that this part's density uses, from its traced program."""
        if isinstance(self.parts[place], Distribution):
            return set()
        density = jax.make_jaxpr(lambda earlier: self.law_of(place, earlier).log_prob(piece))
        program = density(earlier).jaxpr
        used = {id(atom) for equation in program.eqns for atom in equation.invars}
        owners = [name for name in sorted(earlier) for _ in jax.tree.leaves(earlier[name])]
        pairs = zip(owners, program.invars, strict=True)
        return {name for name, variable in pairs if id(variable) in used}

    def reads_missing(self, value: PyTree) -> Bool[Array, ""]:
        """Whether a part that is observed reads one that is not, whose integral is unknown."""
        flags = []
        for place, (_, earlier) in enumerate(self._conditionals(value)):
            piece = value[self.names[place]]
            read = [value[name] for name in sorted(self.names_read(place, earlier, piece))]
            flags.append(~any_observed(piece) | all_of(map(is_observed, jax.tree.leaves(read))))
        return ~all_of(flags)

    def can_marginalize(self, value: PyTree) -> bool:
        return not self.reads_missing(value) and self._joint(value).can_marginalize(dict(value))

    def unmarginalized(self, value: PyTree) -> tuple[str, Distribution]:
        if self.reads_missing(value):
            return "", self
        return self._joint(value).unmarginalized(dict(value))

    def observed_log_prob(self, value: PyTree) -> Scalar:
        # A part that reads a missing one is itself missing, and needs only a harmless value.
        filled = jax.tree.map(lambda leaf: jnp.where(is_observed(leaf), leaf, 0.5), value)
        log_prob = self._joint(filled).observed_log_prob(dict(value))
        return jnp.where(self.reads_missing(value), jnp.nan, log_prob)
