"""The move of a cloud, when the user names none."""

import math
from typing import final

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.mcmc import positions
from motes.mcmc.base import AdaptationParameters, Kernel, Point, Report, Target, accept
from motes.mcmc.metropolis import RandomWalk, crank_nicolson, crank_nicolson_push
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total

_LEAST_SHARE = 0.05
_SHARE_OF_LEAPS = 0.15


@final
class DifferentialMixture(Kernel):
    """Two proposals, each used in proportion to how far it has been taking the particles.

    One is `PCN` about the fitted Student t, which draws afresh from a target near that, and
    shortens its step for any other. The other adds a multiple of the difference of two particles
    (ter Braak 2006). That has the shape of a mode, however far apart the modes are, or leaps
    between them.
    """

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
        assert preconditioner.pool is not None
        x, travels = positions.flatten(point.position), jnp.maximum(adapted[1:], 0) ** 2
        share = jnp.clip(travels[1] / (travels.sum() + 1e-12), _LEAST_SHARE, 1 - 4 * _LEAST_SHARE)
        words = draws.bits(derive(key, Stream.PART), (4,))
        choice, length = draws.uniform_from_bits(words[:2]).astype(float)
        by_difference = choice < share

        # Lengths vary, so that regions of unlike width are all served.
        size = jnp.minimum(jnp.exp(adapted[0] + 1 - 2 * length), 1)
        fitted, correction = crank_nicolson(key, x, preconditioner, size)
        pair = take(preconditioner.pool, draws.index_from_bits(words[2:], len(preconditioner.pool)))
        multiple = 2.38 / math.sqrt(2 * len(x)) * jnp.exp(0.3 - 1.5 * length)
        multiple = jnp.where(length < _SHARE_OF_LEAPS, 1, multiple)
        new = jnp.where(by_difference, x + multiple * (pair[0] - pair[1]), fitted)
        proposed = target.at(key, positions.unflatten(new, point.position))
        point, report = accept(key, point, proposed, jnp.where(by_difference, 0, correction))

        chance = report.acceptance
        jump = total(preconditioner.standardized(new - x) ** 2) / len(x)
        jump = jnp.where(chance > 0, chance * jnp.minimum(jump, 4), 0)
        used = jnp.stack([~by_difference / (1 - share), by_difference / share])
        turn = used[0] * crank_nicolson_push(chance, adapted[0] - 1, target)
        return point, report._replace(push=jnp.append(turn, (used * jump - adapted[1:]) / 3))


def default_kernel(position: PyTree) -> Kernel:
    return RandomWalk() if positions.is_whole(position).any() else DifferentialMixture()
