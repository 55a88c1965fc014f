"""The first-stage weights that add the least variance to one filter mean."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.distributions import Dirac
from motes.distributions.base import log_sum
from motes.engine.weights import Cloud
from motes.gaussian.guides import Guide, ProposalContext
from motes.gaussian.normal import flatten
from motes.gaussian.reading import Reading, Taylor
from motes.lookaheads.base import AuxiliaryWeights, Lookahead, defended
from motes.lookaheads.predictions import context_of, is_linear_gaussian
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import product, total
from motes.proposals import Bootstrap
from motes.proposals.automatic import Automatic
from motes.proposals.base import Proposal
from motes.runtime import memory


@final
class OptimalAllocation(Lookahead):
    """Favour parents by how much they would add to the error in the filter mean of `fn(x)`.

    With w the next weight and m that mean, a parent's weight is the root of the expectation of
    w^2 (fn(x) - m)^2 (Olsson, Moulines and Douc 2007). That has a closed form when `fn` and the
    observation are linear in the transition's normal noise. Otherwise a pilot pass estimates it, at
    the cost of `num_draws` more moves, and a tenth of the offspring go by the plain weights.

    Args:
        fn: A function of the state. If it has several entries, their errors are summed.
        num_draws: The pilot's draws for each parent.
    """

    fn: Callable[[PyTree], Any]
    num_draws: int = eqx.field(static=True)

    def __init__(self, fn: Callable[[PyTree], Any], *, num_draws: int = 8) -> None:
        self.fn = options.function(fn, "fn", "x")
        self.num_draws = options.whole_number(num_draws, "num_draws")

    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        one = context_of(model, key, jax.tree.map(lambda leaf: leaf[0], cloud.particles), row)
        is_optimal = isinstance(proposal, Automatic) and proposal.df is None
        is_known = is_optimal or isinstance(proposal, Bootstrap)
        if is_known and is_linear_gaussian(one) and self._reading(one).is_linear:
            return self._closed_form(model, is_optimal, key, cloud, row)
        return defended(self._pilot(model, proposal, key, cloud, row), cloud)

    def _reading(self, context: ProposalContext) -> Reading:
        zeros = jnp.zeros(context.law.noise_size())
        return Reading(Taylor(), lambda noise: Dirac(self.fn(context.state(noise))), zeros)

    def _closed_form(
        self, model: Model, is_optimal: bool, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        def one(x: PyTree) -> tuple[Array, ...]:
            context = context_of(model, key, x, row)
            reading, size = self._reading(context), context.law.noise_size()
            posterior = (context.exact() or Guide.standard(size)).or_standard()
            evidence = context.log_evidence(posterior)
            # Under the squared weight, the noise is normal again.
            tilted, log_square = posterior, 2 * evidence
            if not is_optimal:
                precision = product(posterior.inverse.T, posterior.inverse)
                tilted = Guide.from_precision(
                    posterior.mean, posterior.mean, 2 * precision - jnp.eye(size)
                ).or_standard()
                log_square = context.log_evidence(tilted) + context.log_likelihood(tilted.mean)
            spread = total(product(reading.linearize(tilted.mean)[0], tilted.root) ** 2)
            means = (reading.at(guide.mean)[0] for guide in (posterior, tilted))
            return evidence, log_square, spread, *means

        evidence, log_squares, spreads, means, tilted_means = jax.vmap(one)(cloud.particles)
        target = _weighted_mean(cloud.weights.log_relative() + evidence, means)
        return (log_squares + jnp.log(spreads + total((tilted_means - target) ** 2, 1))) / 2

    def _pilot(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        memory.require(
            2 * self.num_draws * memory.size_of(cloud.weights.log),
            f"A pilot of {self.num_draws:,} draws for each particle",
            "Lower `num_draws` or `num_particles`.",
            arguments=cloud,
        )

        def trial(number: Array) -> tuple[Array, Array]:
            keys = per_particle(derive(key, Stream.PILOT, number), len(cloud.weights.log))
            move = proposal.feynman_kac(model).move(keys, cloud.particles, row)
            return move.log_potentials, jax.vmap(lambda x: flatten(self.fn(x)))(move.particles)

        potentials, values = jax.vmap(trial)(jnp.arange(self.num_draws))
        joint = cloud.weights.log_relative() + potentials
        target = _weighted_mean(joint.ravel(), values.reshape(joint.size, -1))
        return log_sum(2 * potentials + jnp.log(total((values - target) ** 2, 2))) / 2


def _weighted_mean(log_weights: Array, values: Array) -> Array:
    weights = jax.nn.softmax(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))[:, None]
    return jnp.sum(jnp.where(weights > 0, weights * values, 0), 0)
