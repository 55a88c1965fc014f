"""The default kernel of PMMH: an adaptive mixture of an independent proposal and a random walk.

With m and S the posterior mean and covariance as the warm-up estimates them, in d dimensions:

    with probability b:    θ' ~ Student t, with 5 degrees of freedom, mean m, covariance 1.15^2 S
    otherwise:             θ' ~ N(θ, (2.38 s)^2 S / d)

The choice does not depend on θ, so each proposal is accepted with its own Metropolis-Hastings
ratio. The warm-up adapts s towards a target acceptance rate. It sets b = J_1^2 / (J_0^2 + J_1^2),
within [0.15, 0.85], where J_0 and J_1 are running means of the squared jump distance of the random
walk and of the independent proposal. Until m and S can be trusted, b = 0.
"""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from motes.mcmc import positions
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.metropolis import crank_nicolson, walk_length, walk_rate
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total

# An independent proposal sticks wherever the target's tails are heavier than its own. So the fit is
# widened, and a fraction of the steps are always left to the random walk.
_DF, _WIDENING = 5.0, 1.15
_MIN_PROBABILITY = 0.15
_AVERAGING_STEPS = 10


@final
class IndependentMixture(Kernel):
    """Proposes from a fitted Student t or by a random walk, favouring the one that moves further.

    Every proposal costs a filter run, so one that is independent of the current point is worth
    several local ones. The adaptation parameters are (log s, J_0, J_1).
    """

    trusts_fit: Bool[Array, ""]

    def has_units(self) -> bool:
        return False

    def num_adapted(self) -> int:
        return 3

    def step(
        self,
        key: PRNGKeyArray,
        point: Point,
        target: Target,
        preconditioner: Preconditioner,
        adapted: AdaptationParameters,
    ) -> tuple[Point, MoveInfo]:
        # Choose the proposal.
        theta, weights = positions.flatten(point.position), jnp.maximum(adapted[1:], 1e-3) ** 2
        b = jnp.clip(weights[1] / weights.sum(), _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        u = draws.uniform(derive(key, Stream.PART), (), float)
        is_independent = self.trusts_fit & (u < b)

        # Propose. A Crank-Nicolson step of size 1 stands for the independent draw.
        widened = preconditioner._replace(
            root=preconditioner.root * _WIDENING,
            inverse=preconditioner.inverse / _WIDENING,
            df=jnp.array(_DF),
        )
        independent, log_q_ratio = crank_nicolson(key, theta, widened, 1.0)
        increment = preconditioner.unstandardized(
            draws.normal(key, theta.shape, float)
        ) * walk_length(len(theta), adapted[0])
        theta_new = jax.lax.optimization_barrier(
            jnp.where(is_independent, independent, theta + increment)
        )
        # Run the filter at θ', and accept or reject.
        proposed = target.at(key, positions.unflatten(theta_new, point.position))
        point, report = accept(key, point, proposed, jnp.where(is_independent, log_q_ratio, 0))

        # Report the update of (log s, J_0, J_1), which only the warm-up applies.
        acceptance = report.acceptance
        squared_jump = total(preconditioner.standardized(theta_new - theta) ** 2) / len(theta)
        squared_jump = jnp.where(acceptance > 0, acceptance * jnp.minimum(squared_jump, 4), 0)
        inverse_probability = jnp.stack(
            [~is_independent / jnp.where(self.trusts_fit, 1 - b, 1), is_independent / b]
        )
        scale_update = ~is_independent * (acceptance - walk_rate(len(theta), adapted[0], target))
        jump_updates = inverse_probability * (squared_jump - adapted[1:]) / _AVERAGING_STEPS
        return point, report._replace(adaptation_update=jnp.append(scale_update, jump_updates))
