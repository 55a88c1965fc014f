"""Distributions built from functions and other distributions."""

import abc
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from motes.distributions.adapters import adopt, looks_like_distribution
from motes.distributions.base import (
    Distribution,
    Draw,
    Entrywise,
    Scalar,
    all_of,
    is_observed,
    log_sum,
    mark_invalid,
)
from motes.distributions.counts import Categorical
from motes.distributions.implicit import require_callable
from motes.distributions.marks import unscored
from motes.distributions.validity import flagged
from motes.numerics.keys import Stream, as_key, derive
from motes.numerics.small import alike


def part_key(key: PRNGKeyArray, index: int) -> PRNGKeyArray:
    return derive(as_key(key), Stream.PART, index)


def joined(value: PyTree, drawn: list[Draw]) -> Draw:
    """The draw of a value that is made of these draws."""
    return Draw(
        value,
        all_of(one.valid for one in drawn),
        sum((one.log_choices for one in drawn), jnp.zeros(())),
        ~all_of(jnp.logical_not(one.is_cut_short) for one in drawn),
    )


def marked_value(drawn: Draw) -> PyTree:
    """A draw's value alone, marked in the traced program with its choices and its validity."""
    return flagged(unscored(drawn.value, drawn.log_choices), drawn.valid)


def _kind(law: Distribution) -> Literal["counts", "points", "density", "unknown"]:
    if not law.has_sampler():
        return "unknown"
    if not any(jnp.issubdtype(one.dtype, jnp.inexact) for one in jax.tree.leaves(law.template())):
        return "counts"
    return "points" if law.is_singular() else "density"


def _count_atoms(law: Distribution, value: PyTree) -> ArrayLike | None:
    """How many observed entries of the value lie on point masses, or None if that is unknown."""
    if (count := law.count_atoms(value)) is not None or (kind := _kind(law)) == "unknown":
        return count
    if kind == "density":
        return 0
    return sum(jnp.sum(is_observed(leaf)) for leaf in jax.tree.leaves(value))


def _stacked(laws: Sequence[Any]) -> Distribution:
    """Entrywise laws of one kind as one, with a new first axis."""
    shape = laws[0].value_shape
    return jax.tree.map(
        lambda *leaves: jnp.stack([jnp.broadcast_to(x, shape) for x in leaves]), *laws
    )


@jax.custom_jvp
def _with_absent(mixed: Scalar, log_densities: Array, weights: Array) -> Scalar:
    """A mixture's log-density, with the derivative in any weight that is exactly 0.

    That derivative is the component's density over the mixture's, which the logarithm of the weight
    cannot carry.
    """
    return mixed


@_with_absent.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
    mixed, log_densities, weights = primals
    counts = (weights == 0) & jnp.isfinite(mixed)
    # The ratio is kept finite even when it is summed over particles, since 0 * inf would be NaN.
    largest = np.log(jnp.finfo(mixed.dtype).max) / 2
    log_ratios = jnp.minimum(jnp.where(counts, log_densities - mixed, -jnp.inf), largest)
    slope = tangents[0] + jnp.sum(jnp.exp(log_ratios) * tangents[2])
    return _with_absent(*primals), slope.astype(mixed.dtype)


class _Compound(Distribution):
    """A distribution that can do only what all of its parts can."""

    parts: eqx.AbstractVar[tuple[Distribution, ...]]

    def has_sampler(self) -> bool:
        return all(part.has_sampler() for part in self.parts)

    def has_density(self) -> bool:
        return all(part.has_density() for part in self.parts)

    def is_singular(self) -> bool:
        return any(part.is_singular() for part in self.parts)

    def is_degenerate(self) -> Array:
        return ~all_of(~part.is_degenerate() for part in self.parts)

    def bounds(self) -> list[Array]:
        return [bound for part in self.parts for bound in part.bounds()]

    def _with_parts(self, parts: list[Distribution]) -> Distribution:
        if all(map(operator.is_, parts, self.parts)):
            return self
        return eqx.tree_at(lambda law: law.parts, self, tuple(parts))

    @abc.abstractmethod
    def assemble(self, key: PRNGKeyArray, drawn: list[Draw]) -> Draw:
        """A draw of the whole, given one of each part."""

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return marked_value(self.draw(key))

    def _keys(self, key: PRNGKeyArray) -> list[PRNGKeyArray]:
        return [part_key(key, place) for place in range(len(self.parts))]

    def draw(self, key: PRNGKeyArray) -> Draw:
        pairs = zip(self.parts, self._keys(key), strict=True)
        return self.assemble(key, [part.draw(own) for part, own in pairs])

    def _noise_starts(self) -> list[int]:
        """Where each part's normals begin."""
        return [0] * len(self.parts)

    def noise_size(self) -> int:
        pairs = zip(self.parts, self._noise_starts(), strict=True)
        return max((start + part.noise_size() for part, start in pairs), default=0)

    def draw_with(self, key: PRNGKeyArray, noise: Array) -> Draw:
        triples = zip(self.parts, self._keys(key), self._noise_starts(), strict=True)
        drawn = [
            part.draw_with(own, noise[start : start + part.noise_size()])
            for part, own, start in triples
        ]
        return self.assemble(key, drawn)


@final
class Joint(_Compound):
    """Independent parts: a pytree of distributions, whose values have the same structure."""

    parts: tuple[Distribution, ...]
    structure: Any = eqx.field(static=True)

    def __init__(self, distributions: PyTree) -> None:
        parts, self.structure = jax.tree.flatten(distributions, is_leaf=looks_like_distribution)
        self.parts = tuple(adopt(part, "Each part of a Joint") for part in parts)

    def _split(self, value: PyTree) -> list[tuple[Distribution, PyTree]]:
        try:
            return list(zip(self.parts, self.structure.flatten_up_to(value), strict=True))
        except (ValueError, TypeError):
            raise ValueError(
                f"This Joint describes values structured as {self.structure}, but got "
                f"{jax.tree.structure(value)}. Give both the same containers and names."
            ) from None

    def template(self) -> PyTree:
        return self.structure.unflatten([part.template() for part in self.parts])

    def draw(self, key: PRNGKeyArray) -> Draw:
        drawn: dict[int, Draw] = {}
        for places in alike([part if isinstance(part, Entrywise) else None for part in self.parts]):
            own = part_key(key, places[0])
            if len(places) == 1:
                drawn[places[0]] = self.parts[places[0]].draw(own)
                continue
            # One sampler for them all compiles in the time of one.
            whole = _stacked([self.parts[place] for place in places]).draw(own)
            for place, value in zip(places, jnp.unstack(whole.value), strict=True):
                drawn[place] = whole._replace(value=value)
                whole = whole._replace(log_choices=jnp.zeros(()))
        return self.assemble(key, [drawn[place] for place in range(len(self.parts))])

    def _noise_starts(self) -> list[int]:
        return [0, *itertools.accumulate(part.noise_size() for part in self.parts)][:-1]

    def assemble(self, key: PRNGKeyArray, drawn: list[Draw]) -> Draw:
        return joined(self.structure.unflatten([one.value for one in drawn]), drawn)

    def given(self, value: PyTree) -> Distribution:
        return self._with_parts([part.given(piece) for part, piece in self._split(value)])

    def count_atoms(self, value: PyTree) -> Array | None:
        pairs = self._split(value)
        if all(part.count_atoms(piece) is None for part, piece in pairs):
            return None
        counts = (_count_atoms(part, piece) for part, piece in pairs)
        return jnp.asarray(sum(count for count in counts if count is not None))

    def log_prob(self, value: PyTree) -> Scalar:
        return sum((part.log_prob(piece) for part, piece in self._split(value)), jnp.zeros(()))

    def proper_log_prob(self, value: PyTree) -> Scalar:
        terms = (part.proper_log_prob(piece) for part, piece in self._split(value))
        return sum(terms, jnp.zeros(()))

    def can_marginalize(self, value: PyTree) -> bool:
        return all(part.can_marginalize(piece) for part, piece in self._split(value))

    def unmarginalized(self, value: PyTree) -> tuple[str, Distribution]:
        pairs = self._split(value)
        for path, place in jax.tree.leaves_with_path(self.structure.unflatten(range(len(pairs)))):
            if not (part := pairs[place][0]).can_marginalize(piece := pairs[place][1]):
                inner, law = part.unmarginalized(piece)
                return jax.tree_util.keystr(path) + inner, law
        return "", self

    def observed_log_prob(self, value: PyTree) -> Scalar:
        terms = (part.observed_log_prob(piece) for part, piece in self._split(value))
        return sum(terms, jnp.zeros(()))


@final
class Mixture(_Compound):
    """One of `components`, chosen with `probs` or `logits`, or with equal chances.

    The components must give values of one structure and shape.
    """

    parts: tuple[Distribution, ...]
    choice: Categorical

    def __init__(
        self,
        components: Sequence[Any],
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        if not isinstance(components, list | tuple):
            raise TypeError("Mixture takes a list first: Mixture([first, second], probs=...).")
        self.parts = tuple(adopt(part, "Each component of a Mixture") for part in components)
        if probs is None and logits is None:
            logits = jnp.zeros(len(self.parts))
        self.choice = Categorical(probs, logits)
        if self.choice.chances.shape != (len(self.parts),):
            raise ValueError(
                f"This Mixture has {len(self.parts)} components, but weights of shape "
                f"{self.choice.chances.shape}. Give one weight for each."
            )

    def is_singular(self) -> bool:
        # A point mass beside counts, as in a zero-inflated Poisson, is an ordinary probability.
        kinds = set(map(_kind, self.parts))
        return kinds >= {"counts", "density"} or ("points" in kinds and "counts" not in kinds)

    def assemble(self, key: PRNGKeyArray, drawn: list[Draw]) -> Draw:
        index, valid, log_choice, _ = self.choice.draw(key)
        if len({str(jax.tree.map(jnp.shape, one.value)) for one in drawn}) > 1:
            raise ValueError("The components of a Mixture must give values of the same shape.")
        chosen = jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *drawn)
        value = jax.tree.map(lambda leaf: mark_invalid(leaf, valid), chosen.value)
        log_choices = log_choice + chosen.log_choices
        return Draw(value, valid & chosen.valid, log_choices, chosen.is_cut_short)

    def given(self, value: PyTree) -> Distribution:
        return self._with_parts([part.given(value) for part in self.parts])

    def _mix(self, terms: list[Array], value: PyTree) -> Scalar:
        stacked = jnp.stack(terms)
        # Where one component has a point mass, the density of another counts for nothing.
        atoms = [_count_atoms(part, value) for part in self.parts]
        is_known = np.array([count is not None for count in atoms])
        counts = jnp.stack([0 if count is None else count for count in atoms])
        most = jnp.max(jnp.where(stacked > -jnp.inf, counts, 0))
        stacked = jnp.where(is_known & (counts < most), -jnp.inf, stacked)
        mixed = log_sum(stacked + self.choice.log_probabilities())
        if not self.choice.is_logit:
            mixed = _with_absent(mixed, stacked, self.choice.probabilities())
        return jnp.where(self.choice.in_range(), mixed, jnp.nan)

    def log_prob(self, value: PyTree) -> Scalar:
        return self._mix([part.log_prob(value) for part in self.parts], value)

    def proper_log_prob(self, value: PyTree) -> Scalar:
        return self._mix([part.proper_log_prob(value) for part in self.parts], value)

    def can_marginalize(self, value: PyTree) -> bool:
        return all(part.can_marginalize(value) for part in self.parts)

    def observed_log_prob(self, value: PyTree) -> Scalar:
        return self._mix([part.observed_log_prob(value) for part in self.parts], value)


@final
class Pushforward(_Compound):
    """The law of `fn(noise)`, for noise that is not additive or has low rank. It has no density."""

    fn: Callable[[PyTree], PyTree]
    parts: tuple[Distribution, ...]

    def __init__(self, fn: Callable[[PyTree], PyTree], noise: Any) -> None:
        require_callable(self, fn, "lambda noise: ..., Normal(0, 1)")
        self.fn = fn
        self.parts = (adopt(noise, "The noise of a Pushforward"),)

    def has_density(self) -> bool:
        return False

    def _keys(self, key: PRNGKeyArray) -> list[PRNGKeyArray]:
        return [key]

    def assemble(self, key: PRNGKeyArray, drawn: list[Draw]) -> Draw:
        return drawn[0]._replace(value=jax.tree.map(jnp.asarray, self.fn(drawn[0].value)))

    def log_prob(self, value: PyTree) -> Scalar:
        raise TypeError("A Pushforward has no density. Use a named distribution or Density(fn).")


def as_law(laws: Any, what: str) -> Distribution:
    """A distribution, or a container of independent ones, as one. `what` names it in an error."""
    if looks_like_distribution(laws) or not isinstance(laws, dict | list | tuple) or not laws:
        return adopt(laws, what)
    for path, part in jax.tree.leaves_with_path(laws, is_leaf=looks_like_distribution):
        adopt(part, f"{what}, at {jax.tree_util.keystr(path)},")
    return Joint(laws)
