"""Normal approximations to the optimal proposal (Doucet, Godsill and Andrieu 2000).

With x_t = F(x_{t-1}, z) and φ the standard normal density, the optimal proposal for the noise is

    p(z | x_{t-1}, y_t) ∝ φ(z) g(y_t | F(x_{t-1}, z))

Each class approximates this by a normal law N(m, L L'), its guide, from the model's three methods
alone. Where y_t is linear-Gaussian in z the guide is exact, and is itself the proposal. Elsewhere:

    q(z) = 0.9 N(z; m, L L') + 0.1 φ(z)

The paper has no such defensive mixture (Hesterberg 1995), which bounds the ratio φ / q. With `df`,
z = m + L s has independent Student-t entries s in place of normal ones.
"""

import abc
import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from motes.core import options
from motes.distributions.base import Scalar, any_observed
from motes.gaussian.guides import Guide, ProposalContext
from motes.gaussian.reading import Linearization, Taylor, refusing
from motes.gaussian.sigma_points import SigmaPoints
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.numerics.small import apply, total
from motes.proposals.noise import MEMORY_REMEDY, NoiseProposal
from motes.runtime import memory

DEFENSIVE_SHARE = 0.1
"""The fraction of draws that ignore an approximation. However wrong the approximation is, as when
it misses a mode, no weight is then more than ten times what the bootstrap filter would give."""

# A heavy-tailed draw beyond this many standard deviations is given a weight of zero.
_FAR = 40


class AutomaticProposal(NoiseProposal):
    """The optimal proposal where the observation is linear-Gaussian, else an approximation."""

    df: eqx.AbstractVar[float | None]

    @abc.abstractmethod
    def approximate(self, context: ProposalContext) -> Guide:
        """A guide for an observation that is not linear-Gaussian. It need not be finite."""

    def propose_noise(
        self, context: ProposalContext, normals: Array, selector: Scalar
    ) -> tuple[Array, Scalar]:
        exact = context.exact()
        guide = self.approximate(context) if exact is None else exact
        # A guide that all particles share is counted once.
        what = f"The proposal's covariance in {len(normals):,} dimensions"
        memory.require(memory.size_of(guide), what, MEMORY_REMEDY, arguments=guide.root)
        usable = guide.is_finite() & any_observed(context.row.y)
        guide = guide.or_standard(usable)
        # Draw z from the guide, or from φ with the defensive probability.
        standard = jnp.where(usable, self._stretched(context, normals), normals)
        noise = guide.mean + apply(guide.root, standard)
        if exact is None:
            noise = jnp.where(selector < DEFENSIVE_SHARE, normals, noise)
            standard = apply(guide.inverse, noise - guide.mean)
        # Evaluate q / φ at z.
        log_q_over_phi = self._log_shape(standard) - guide.log_det + total(noise**2) / 2
        if exact is None:
            log_guided, log_defensive = math.log1p(-DEFENSIVE_SHARE), math.log(DEFENSIVE_SHARE)
            log_q_over_phi = jnp.logaddexp(log_q_over_phi + log_guided, log_defensive)
        log_ratio = jnp.where(usable, -log_q_over_phi, 0)
        if self.df is None:
            return noise, log_ratio
        # Heavy tails reach where a weight is zero in any precision, and the model may overflow.
        is_too_far = (total(standard**2) > _FAR**2) & (total(noise**2 - guide.mean**2) > _FAR**2)
        return jnp.where(is_too_far, guide.mean, noise), jnp.where(is_too_far, -jnp.inf, log_ratio)

    def _stretched(self, context: ProposalContext, normals: Array) -> Array:
        """Turn each normal into a Student-t draw, by the polar method (Bailey 1994)."""
        if self.df is None:
            return normals
        others = draws.normal(derive(context.key, Stream.PILOT), normals.shape, normals.dtype)
        squares = normals**2 + others**2
        return normals * jnp.sqrt(self.df * jnp.expm1(squares / self.df) / squares)

    def _log_shape(self, standard: Array) -> Scalar:
        """The log-density of a standardised draw, without the normal's constant."""
        if self.df is None:
            return -total(standard**2) / 2
        half = self.df / 2
        constant = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(half) / 2
        return total(constant - (half + 0.5) * jnp.log1p(standard**2 / self.df))

    def _linearized(self, context: ProposalContext, linearization: Linearization) -> Guide:
        needs = f"{type(self).__name__}() needs normal noise in the observation"
        with refusing("observation", needs, lambda _: "Use motes.proposals.Laplace()."):
            return context.linearized(linearization)


@final
class Extended(AutomaticProposal):
    """Draw from an extended Kalman update for each particle (Doucet, Godsill and Andrieu 2000).

    It needs normal noise in `transition` and in `observation`, additive or not. It is optimal if
    the observation is linear in the transition's noise. Otherwise the update is repeated with the
    Jacobian at its own result, and a tenth of the draws come from the transition, which bounds the
    weights. It gains nothing where the state sets only the observation's variance. Costs
    O(N T d^3), for d entries of noise and observation.
    """

    df: float | None = eqx.field(static=True, default=None, init=False, repr=False)

    def approximate(self, context: ProposalContext) -> Guide:
        return context.relinearized(self._linearized(context, Taylor()))


@final
class Unscented(AutomaticProposal):
    """Draw from an unscented Kalman update (van der Merwe, Doucet, de Freitas and Wan 2000).

    It is like `Extended`, but its sigma points allow for the observation's curvature over the width
    of the transition.
    """

    df: float | None = eqx.field(static=True, default=None, init=False, repr=False)

    def approximate(self, context: ProposalContext) -> Guide:
        return self._linearized(context, SigmaPoints(alpha=1, beta=2, kappa=0))


@final
class Laplace(AutomaticProposal):
    """Draw around the mode of transition times observation (Doucet, Godsill and Andrieu 2000).

    It needs normal noise in `transition`, and an observation density that is twice differentiable
    in the state. It is optimal if the observation is linear-Gaussian in that noise. Otherwise a
    tenth of the draws come from the transition, which bounds the weights, and so does any particle
    for which Newton's method finds no mode. Costs O(N T d^3), for d entries of noise.

    Args:
        df: The degrees of freedom of Student-t tails, or None for normal ones.
    """

    df: float | None = eqx.field(static=True)

    def __init__(self, df: float | None = None) -> None:
        if df is not None:
            df = options.number(df, "df", "1 or more, or None for normal tails")
            if df < 1:
                raise ValueError(f"`df` must be 1 or more, or None for normal tails, but is {df}.")
        self.df = None if df is None or df > 1e6 else df  # Beyond that, t is normal to rounding.

    def approximate(self, context: ProposalContext) -> Guide:
        return context.laplace()
