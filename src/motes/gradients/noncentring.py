"""Partial non-centring, which combines the centred and the non-centred score at each step.

A parameter may be seen as changing the density of a state that stays put (centred), or as moving a
state whose noise e stays put (non-centred). The first is noisy when the transition is narrow, and
the second when the later data pin the state down. With r the slope in e of the whole path's
log-density, and s the scale of e, they differ by the derivative of r e - log s, whose mean is 0 by
Stein's identity. Each entry of the noise takes a coefficient c of that, which least squares gives
over the paths i:

    term   = ∇log f(x_t | x_{t-1}) + c (∇log s - r ∇e)
    c      = -sum_i e^i r^i / sum_i (r^i)^2,        clipped to [0, 1]

In a linear-Gaussian model this integrates out a step's noise exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Step
from motes.distributions import Chain, Joint, LogNormal, MultivariateNormal, Normal
from motes.distributions.base import Distribution, Scalar
from motes.numerics.factors import invert
from motes.numerics.small import apply, total

# A coefficient fitted to the very paths that it multiplies would treble the bias. So it is a
# running average over the later steps, capped at a multiple of this step's own fit.
_GAIN = 0.5
_MOST_OVER_FITTED = 1.5

LawOf = Callable[[PyTree], Distribution]
"""The law of a state, given its parent."""


class _Noise(NamedTuple):
    """The standard normal noise e that gives part of a state, and its log-scale log s."""

    values: Float[Array, "..."]
    log_scales: Float[Array, "..."]
    noise_adjoint: Float[Array, "..."]
    """The derivative in e of the later terms of the log-density. r is this minus e."""


def _noises(law: Distribution, x: PyTree, adjoint: PyTree) -> list[_Noise]:
    """The noise of each part of the law whose draw can be inverted."""
    match law:
        case Normal() | LogNormal():
            normal, jacobian = (x, 1) if isinstance(law, Normal) else (jnp.log(x), x)
            values = (normal - law.loc) * (1 / law.scale)
            log_scales = jnp.broadcast_to(jnp.log(law.scale), values.shape)
            return [_Noise(values, log_scales, adjoint * jacobian * law.scale)]
        case MultivariateNormal():
            root, variances = law.factor()
            scales = jnp.sqrt(variances)
            values = apply(invert(root), x - law.loc) / scales
            return [_Noise(values, jnp.log(scales), apply(root.T, adjoint) * scales)]
        case Chain():
            return _noises_of_chain(law, x, adjoint)
        case Joint():
            pieces = (law.structure.flatten_up_to(tree) for tree in (x, adjoint))
            return [noise for noises in map(_noises, law.parts, *pieces) for noise in noises]
    return []


def _noises_of_chain(law: Chain, x: PyTree, adjoint: PyTree) -> list[_Noise]:
    """A part's later terms include the densities of the parts that read it."""
    reals, rest = eqx.partition(lax.stop_gradient(x), eqx.is_inexact_array)
    slopes = jax.grad(lambda reals: law.given(eqx.combine(reals, rest)).log_prob(x))(reals)
    whole = jax.tree.map(
        lambda slope, later: later if slope is None else later + lax.stop_gradient(slope),
        slopes,
        adjoint,
        is_leaf=lambda leaf: leaf is None,
    )
    return _noises(law.given(x), x, whole)


def _noises_of_paths(
    law_of: LawOf, parents: PyTree, states: PyTree, adjoint: PyTree
) -> list[_Noise]:
    return jax.vmap(lambda parent, *rest: _noises(law_of(parent), *rest))(parents, states, adjoint)


def no_coefficients(model: Model, x: PyTree, step: Step) -> list[Array]:
    """NaN for each entry of the noise, as none is fitted yet. Empty if no noise can be inverted."""
    noises = jax.eval_shape(lambda: _noises(laws.transition(model, x, step), x, x))
    return [jnp.full(noise.values.shape, jnp.nan, float) for noise in noises]


class NonCentring(NamedTuple):
    """The coefficients c at one time step, and the paths that they apply to."""

    states: PyTree
    adjoint: PyTree
    """The derivative of each path's later terms in its state."""
    coefficients: list[Array]
    running_average: list[Array]
    """The running average of the fitted coefficients, which the step before uses."""

    @classmethod
    def of(
        cls,
        law_of: LawOf,
        parents: PyTree,
        states: PyTree,
        adjoint: PyTree,
        later: list[Array] | None,
    ) -> "NonCentring":
        """Fit c. `later` is the running average from the step after, if that has the same noise."""
        coefficients, running_average = [], []
        noises = lax.stop_gradient(_noises_of_paths(law_of, parents, states, adjoint))
        for noise, average in zip(noises, later or [jnp.nan] * len(noises), strict=True):
            r = noise.noise_adjoint - noise.values
            fitted = -jnp.sum(noise.values * r, 0) / jnp.sum(r * r, 0)
            # A slope that is not finite leaves the step centred, which does not need it.
            fitted = jnp.where(fitted > 0, jnp.minimum(fitted, 1), 0).astype(float)
            average = jnp.where(jnp.isnan(average), fitted, average)
            coefficients.append(jnp.minimum(average, _MOST_OVER_FITTED * fitted))
            running_average.append(average + _GAIN * (fitted - average))
        return cls(states, adjoint, coefficients, running_average)

    def correction(self, law_of: LawOf, parents: PyTree) -> Float[Array, " paths"]:
        """c (log s - r e) with r held constant, which is added to each path's log-density."""

        def term(noise: _Noise, c: Array) -> Scalar:
            r = jnp.where(c > 0, lax.stop_gradient(noise.noise_adjoint - noise.values), 0)
            return jax.vmap(total)(c * (noise.log_scales - r * noise.values))

        noises = _noises_of_paths(law_of, parents, self.states, self.adjoint)
        return sum(map(term, noises, self.coefficients), jnp.zeros(()))
