"""The default kernel for a cloud: a mixture of Crank-Nicolson and differential evolution moves.

With x^j and x^k two particles from other folds, d the dimension, u uniform on (0, 1), and a the
first adaptation parameter, the proposal is

    with probability p:  x' = x + c (x^j - x^k)                     ter Braak 2006
    otherwise:           x' = a Crank-Nicolson step of size h, about the fitted Student t law

    c = 1 if u < 0.15, and otherwise 2.38 / sqrt(2 d) exp(0.3 - 1.5 u)
    h = min(exp(a + 1 - 2 u), 1)
    p = J_de^2 / (J_cn^2 + J_de^2), kept between 0.05 and 0.8

J_cn and J_de, the other two adaptation parameters, are running estimates of each proposal's
expected squared jump distance, in standardised units for each entry. The paper has a fixed c apart
from the jumps between modes at c = 1. Ours varies, to suit modes of different widths.
"""

import math
from typing import final

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from motes.mcmc import positions
from motes.mcmc.base import AdaptationParameters, Kernel, MoveInfo, Point, Target, accept
from motes.mcmc.metropolis import RandomWalk, crank_nicolson, crank_nicolson_update
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import total

_LEAST_PROBABILITY = 0.05
_MODE_JUMP_PROBABILITY = 0.15


@final
class DifferentialMixture(Kernel):
    """Two proposals, of which the one that has been moving the particles further is used more.

    The Crank-Nicolson step draws afresh if the target is near the fitted Student t law, and
    shortens for any other. The difference of two particles has the shape of a mode, however far
    apart the modes are, or jumps between them.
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
    ) -> tuple[Point, MoveInfo]:
        assert preconditioner.population is not None
        # Choose between the two proposals.
        x, merits = positions.flatten(point.position), jnp.maximum(adapted[1:], 0) ** 2
        p_difference = jnp.clip(
            merits[1] / (merits.sum() + 1e-12), _LEAST_PROBABILITY, 1 - 4 * _LEAST_PROBABILITY
        )
        bits = draws.bits(derive(key, Stream.PART), (4,))
        choice, u = draws.uniform_from_bits(bits[:2]).astype(float)
        by_difference = choice < p_difference

        # Form both, and accept or reject the chosen one.
        step_size = jnp.minimum(jnp.exp(adapted[0] + 1 - 2 * u), 1)
        x_pcn, correction = crank_nicolson(key, x, preconditioner, step_size)
        pair = take(
            preconditioner.population,
            draws.index_from_bits(bits[2:], len(preconditioner.population)),
        )
        multiple = 2.38 / math.sqrt(2 * len(x)) * jnp.exp(0.3 - 1.5 * u)
        multiple = jnp.where(u < _MODE_JUMP_PROBABILITY, 1, multiple)
        x_new = jnp.where(by_difference, x + multiple * (pair[0] - pair[1]), x_pcn)
        proposed = target.at(key, positions.unflatten(x_new, point.position))
        point, report = accept(key, point, proposed, jnp.where(by_difference, 0, correction))

        # Adapt. Dividing by the probability of the choice makes each update unbiased.
        acceptance = report.acceptance
        squared_jump = total(preconditioner.standardized(x_new - x) ** 2) / len(x)
        squared_jump = jnp.where(acceptance > 0, acceptance * jnp.minimum(squared_jump, 4), 0)
        inverse_probability = jnp.stack(
            [~by_difference / (1 - p_difference), by_difference / p_difference]
        )
        log_size_update = inverse_probability[0] * crank_nicolson_update(
            acceptance, adapted[0] - 1, target
        )
        return point, report._replace(
            adaptation_update=jnp.append(
                log_size_update, (inverse_probability * squared_jump - adapted[1:]) / 3
            )
        )


def default_kernel(position: PyTree) -> Kernel:
    return RandomWalk() if positions.integer_mask(position).any() else DifferentialMixture()
