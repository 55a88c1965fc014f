"""Combining the centred and the non-centred form of the score, at each step.

A parameter may be seen as changing the density of a state that stays put (centred), or as moving
a state whose noise e stays put (non-centred). The first is noisy when the transition is narrow,
and the second when the later data pin the state down. With r the slope in e of the whole path's
log-density, and s the scale of e, they differ by the derivative of r e - log s, whose mean is 0
by Stein's identity. Each entry of the noise takes the share of that which least squares gives
over the paths. In a linear-Gaussian model this integrates out a step's noise exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Step
from motes.distributions import Joint, LogNormal, MultivariateNormal, Normal
from motes.distributions.base import Distribution, Scalar
from motes.numerics.factors import invert
from motes.numerics.small import apply, total

# A share fitted to the very paths that it weighs would treble the bias. So it is a running average
# over the later steps, cut back only where this step clearly wants less.
_GAIN = 0.5
_MOST_OVER_OWN = 1.5

LawOf = Callable[[PyTree], Distribution]
"""The law of a state, given its parent."""


class _Noise(NamedTuple):
    """The standard normals behind part of a state."""

    values: Float[Array, "..."]
    log_scales: Float[Array, "..."]
    pull: Float[Array, "..."]
    """The slope in them of the terms that come after."""


def _noises(law: Distribution, x: PyTree, adjoint: PyTree) -> list[_Noise]:
    """One for each part of the law whose draw can be undone."""
    match law:
        case Normal() | LogNormal():
            level, stretch = (x, 1) if isinstance(law, Normal) else (jnp.log(x), x)
            values = (level - law.loc) * (1 / law.scale)
            log_scales = jnp.broadcast_to(jnp.log(law.scale), values.shape)
            return [_Noise(values, log_scales, adjoint * stretch * law.scale)]
        case MultivariateNormal():
            root, variances = law.factor()
            scales = jnp.sqrt(variances)
            values = apply(invert(root), x - law.loc) / scales
            return [_Noise(values, jnp.log(scales), apply(root.T, adjoint) * scales)]
        case Joint():
            pieces = (law.structure.flatten_up_to(tree) for tree in (x, adjoint))
            return [one for found in map(_noises, law.parts, *pieces) for one in found]
    return []


def _of_paths(law_of: LawOf, parents: PyTree, states: PyTree, adjoint: PyTree) -> list[_Noise]:
    return jax.vmap(lambda parent, *own: _noises(law_of(parent), *own))(parents, states, adjoint)


def no_coefficients(model: Model, x: PyTree, step: Step) -> list[Array]:
    """NaN for each entry of the noise, as no share is known yet. Empty with none to blend."""
    found = jax.eval_shape(lambda: _noises(laws.transition(model, x, step), x, x))
    return [jnp.full(one.values.shape, jnp.nan, float) for one in found]


class NonCentring(NamedTuple):
    """The shares at one step, and the paths that they are for."""

    states: PyTree
    adjoint: PyTree
    """The slope of each path's later terms in its state."""
    coefficients: list[Array]
    remembered: list[Array]
    """For the step before."""

    @classmethod
    def of(
        cls,
        law_of: LawOf,
        parents: PyTree,
        states: PyTree,
        adjoint: PyTree,
        later: list[Array] | None,
    ) -> "NonCentring":
        """`later` is what the step after remembered, if it had the same noise."""
        coefficients, remembered = [], []
        noises = lax.stop_gradient(_of_paths(law_of, parents, states, adjoint))
        for noise, old in zip(noises, later or [jnp.nan] * len(noises), strict=True):
            slope = noise.pull - noise.values
            own = -jnp.sum(noise.values * slope, 0) / jnp.sum(slope * slope, 0)
            # A slope that is not finite leaves the step centred, which does not need it.
            own = jnp.where(own > 0, jnp.minimum(own, 1), 0).astype(float)
            old = jnp.where(jnp.isnan(old), own, old)
            coefficients.append(jnp.minimum(old, _MOST_OVER_OWN * own))
            remembered.append(old + _GAIN * (own - old))
        return cls(states, adjoint, coefficients, remembered)

    def correction(self, law_of: LawOf, parents: PyTree) -> Float[Array, " paths"]:
        """What to add to each path's log-density."""

        def term(noise: _Noise, share: Array) -> Scalar:
            slope = jnp.where(share > 0, lax.stop_gradient(noise.pull - noise.values), 0)
            return jax.vmap(total)(share * (noise.log_scales - slope * noise.values))

        found = _of_paths(law_of, parents, self.states, self.adjoint)
        return sum(map(term, found, self.coefficients), jnp.zeros(()))
