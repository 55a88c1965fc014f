"""A law that is normal once its other random parts have been drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.distributions import Dirac, Joint, Mixture, Pushforward
from motes.distributions.base import Distribution, Scalar, all_of
from motes.distributions.composed import part_key
from motes.gaussian.normal import Gaussian
from motes.gaussian.reading import Exact, UnsuitableError, join
from motes.numerics.factors import Factor
from motes.numerics.keys import Stream, derive


class Settled(NamedTuple):
    """What is left of a law after those draws, with what a `Draw` tells of them."""

    law: Gaussian
    valid: Bool[Array, ""]
    log_choices: Scalar


def settle(law: Distribution, key: PRNGKeyArray, *, draws_values: bool = True) -> Settled:
    """Choose the component of each mixture, and draw each part that is not normal if allowed."""

    def parts(laws: tuple[Distribution, ...]) -> list[Settled]:
        return [
            settle(part, part_key(key, place), draws_values=draws_values)
            for place, part in enumerate(laws)
        ]

    match law:
        case Joint():
            found = parts(law.parts)
            return Settled(
                join(law.structure, [one.law for one in found]),
                all_of(one.valid for one in found),
                sum((one.log_choices for one in found), jnp.zeros(())),
            )
        case Mixture():
            (index, valid, log_choice, _), found = law.choice.draw(key), parts(law.parts)
            width = max(len(one.law.factor.weights) for one in found)
            found = [
                one._replace(law=Gaussian(one.law.mean, one.law.factor.widened(width)))
                for one in found
            ]
            chosen = jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *found)
            mean, (root, weights) = chosen.law
            marked = Gaussian(mean, Factor(root, jnp.where(valid, weights, jnp.nan)))
            return Settled(marked, valid & chosen.valid, log_choice + chosen.log_choices)
    try:
        if isinstance(law, Pushforward):
            (noise,) = parts(law.parts)
            return noise._replace(law=_through(law, noise.law))
        return Settled(Exact().read(law), jnp.array(True), jnp.zeros(()))
    except UnsuitableError:
        if not draws_values:
            raise
    value, valid, log_choices, _ = law.draw(derive(key, Stream.BESIDE_NOISE))
    return Settled(Exact().read(Dirac(value)), valid, log_choices)


def _through(law: Pushforward, noise: Gaussian) -> Gaussian:
    """The image of the noise, in which an integer is already known and may act in any way."""
    leaves, structure = jax.tree.flatten(noise.mean)

    def value(reals: PyTree) -> Distribution:
        pairs = zip(leaves, jax.tree.leaves(reals), strict=True)
        own = [real if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf for leaf, real in pairs]
        return Dirac(law.fn(structure.unflatten(own)))

    return Exact().image(value, noise, "noise").value
