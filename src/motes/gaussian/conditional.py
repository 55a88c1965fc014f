"""Conditionally Gaussian laws, which are normal once their other random parts have been drawn."""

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


class ConditionalGaussian(NamedTuple):
    """A normal law given some draws, with their `valid` and `log_choices` as in a `Draw`."""

    law: Gaussian
    valid: Bool[Array, ""]
    log_choices: Scalar


def condition_on_draws(
    law: Distribution, key: PRNGKeyArray, *, draws_values: bool = True
) -> ConditionalGaussian:
    """Choose the component of each mixture, and draw each part that is not normal if allowed."""

    def of_parts(laws: tuple[Distribution, ...]) -> list[ConditionalGaussian]:
        return [
            condition_on_draws(part, part_key(key, number), draws_values=draws_values)
            for number, part in enumerate(laws)
        ]

    match law:
        case Joint():
            conditionals = of_parts(law.parts)
            return ConditionalGaussian(
                join(law.structure, [each.law for each in conditionals]),
                all_of(each.valid for each in conditionals),
                sum((each.log_choices for each in conditionals), jnp.zeros(())),
            )
        case Mixture():
            (index, valid, log_choice, _), conditionals = law.choice.draw(key), of_parts(law.parts)
            width = max(len(each.law.factor.weights) for each in conditionals)
            conditionals = [
                each._replace(law=Gaussian(each.law.mean, each.law.factor.widened(width)))
                for each in conditionals
            ]
            chosen = jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *conditionals)
            mean, (root, weights) = chosen.law
            marked = Gaussian(mean, Factor(root, jnp.where(valid, weights, jnp.nan)))
            return ConditionalGaussian(
                marked, valid & chosen.valid, log_choice + chosen.log_choices
            )
    try:
        if isinstance(law, Pushforward):
            (noise,) = of_parts(law.parts)
            return noise._replace(law=_push_forward(law, noise.law))
        return ConditionalGaussian(Exact().read(law), jnp.array(True), jnp.zeros(()))
    except UnsuitableError:
        if not draws_values:
            raise
    value, valid, log_choices, _ = law.draw(derive(key, Stream.BESIDE_NOISE))
    return ConditionalGaussian(Exact().read(Dirac(value)), valid, log_choices)


def _push_forward(law: Pushforward, noise: Gaussian) -> Gaussian:
    """The law of `law.fn(noise)`. Integer leaves are known, so `fn` need not be linear in them."""
    leaves, structure = jax.tree.flatten(noise.mean)

    def value(reals: PyTree) -> Distribution:
        pairs = zip(leaves, jax.tree.leaves(reals), strict=True)
        arguments = [
            real if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf for leaf, real in pairs
        ]
        return Dirac(law.fn(structure.unflatten(arguments)))

    return Exact().image(value, noise, "noise").value
