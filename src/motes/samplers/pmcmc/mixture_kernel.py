"""The move of PMMH, when the user names none."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from motes.mcmc import positions
from motes.mcmc.base import AdaptationParameters, Kernel, Point, Report, Target, accept
from motes.mcmc.metropolis import crank_nicolson, walk_length, walk_rate
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total

# An independent proposal sticks wherever the target's tails are heavier than its own. So the fit is
# widened, and a share of the steps are always left to the random walk.
_DF, _WIDENING = 5.0, 1.15
_LEAST_SHARE = 0.15
_MEMORY = 10


@final
class IndependentMixture(Kernel):
    """Draws from a fitted Student t, and steps of a random walk, each used as it pays.

    Where a filter is run for every proposal, one that forgets the present point is worth several
    that do not. The dials are the walk's length, and how far each kind has been taking the chains.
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
    ) -> tuple[Point, Report]:
        x, travels = positions.flatten(point.position), jnp.maximum(adapted[1:], 1e-3) ** 2
        share = jnp.clip(travels[1] / travels.sum(), _LEAST_SHARE, 1 - _LEAST_SHARE)
        choice = draws.uniform(derive(key, Stream.PART), (), float)
        by_fit = self.trusts_fit & (choice < share)

        wide = preconditioner._replace(
            root=preconditioner.root * _WIDENING,
            inverse=preconditioner.inverse / _WIDENING,
            df=jnp.array(_DF),
        )
        fitted, correction = crank_nicolson(key, x, wide, 1.0)
        step = preconditioner.spread(draws.normal(key, x.shape, float)) * walk_length(
            len(x), adapted[0]
        )
        new = jax.lax.optimization_barrier(jnp.where(by_fit, fitted, x + step))
        proposed = target.at(key, positions.unflatten(new, point.position))
        point, report = accept(key, point, proposed, jnp.where(by_fit, correction, 0))

        chance = report.acceptance
        jump = total(preconditioner.standardized(new - x) ** 2) / len(x)
        jump = jnp.where(chance > 0, chance * jnp.minimum(jump, 4), 0)
        used = jnp.stack([~by_fit / jnp.where(self.trusts_fit, 1 - share, 1), by_fit / share])
        turn = ~by_fit * (chance - walk_rate(len(x), adapted[0], target))
        return point, report._replace(push=jnp.append(turn, used * (jump - adapted[1:]) / _MEMORY))
