"""Optimal first-stage weights for one filter mean (Olsson, Moulines and Douc 2007).

For the filter mean m of h(x_t), the auxiliary weight that adds the least asymptotic variance is

    η_t(x_{t-1})^2 = E[G_t(x_{t-1}, x_t)^2 |h(x_t) - m|^2],    x_t ~ M_t(x_{t-1}, .)

The unknown m is estimated from the current cloud. If h and y_t are linear in the transition's
normal noise z, and M_t is the bootstrap or the optimal proposal, then z is normal under the law
that is tilted by G_t^2. With E~ and Var~ for that law:

    η_t^2 = E[G_t^2] (trace Var~[h] + |E~[h] - m|^2)

Otherwise the expectation is an average over pilot draws from M_t.
"""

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
from motes.gaussian.reading import ConditionalMoments, Taylor
from motes.lookaheads.base import AuxiliaryWeights, Lookahead, defensive_mixture
from motes.lookaheads.predictions import context_of, is_linear_gaussian
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import product, total
from motes.proposals import Bootstrap
from motes.proposals.automatic import AutomaticProposal
from motes.proposals.base import Proposal
from motes.runtime import needs


@final
class OptimalAllocation(Lookahead):
    """Favour parents by how much they would add to the error in the filter mean of `fn(x)`.

    With w the next weight and m that mean, a parent's weight is the square root of the expectation
    of w^2 (fn(x) - m)^2 (Olsson, Moulines and Douc 2007). That has a closed form when `fn` and the
    observation are linear in the transition's normal noise. Otherwise a pilot pass estimates it, at
    the cost of `num_draws` more moves, and about a tenth of the offspring are chosen without it.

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
        context = context_of(model, key, jax.tree.map(lambda leaf: leaf[0], cloud.particles), row)
        is_optimal = isinstance(proposal, AutomaticProposal) and proposal.df is None
        has_closed_form = is_optimal or isinstance(proposal, Bootstrap)
        if (
            has_closed_form
            and is_linear_gaussian(context)
            and self._moments_of_fn(context).is_linear
        ):
            return self._closed_form(model, is_optimal, key, cloud, row)
        return defensive_mixture(self._pilot(model, proposal, key, cloud, row), cloud)

    def _moments_of_fn(self, context: ProposalContext) -> ConditionalMoments:
        zeros = jnp.zeros(context.law.noise_size())
        return ConditionalMoments(
            Taylor(), lambda noise: Dirac(self.fn(context.state(noise))), zeros
        )

    def _closed_form(
        self, model: Model, is_optimal: bool, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        def for_parent(x: PyTree) -> tuple[Array, ...]:
            context = context_of(model, key, x, row)
            h, size = self._moments_of_fn(context), context.law.noise_size()
            posterior = (context.exact() or Guide.standard(size)).or_standard()
            log_evidence = context.log_evidence(posterior)
            # The optimal proposal has a constant G, so its tilted law is the posterior. The
            # bootstrap has G = g, which turns the posterior precision P into 2 P - I.
            tilted, log_second_moment = posterior, 2 * log_evidence
            if not is_optimal:
                precision = product(posterior.inverse.T, posterior.inverse)
                tilted = Guide.from_precision(
                    posterior.mean, posterior.mean, 2 * precision - jnp.eye(size)
                ).or_standard()
                log_second_moment = context.log_evidence(tilted) + context.log_likelihood(
                    tilted.mean
                )
            variance = total(product(h.linearize(tilted.mean)[0], tilted.root) ** 2)
            means = (h.at(guide.mean)[0] for guide in (posterior, tilted))
            return log_evidence, log_second_moment, variance, *means

        log_evidence, log_second_moments, variances, means, tilted_means = jax.vmap(for_parent)(
            cloud.particles
        )
        filter_mean = _weighted_mean(cloud.weights.log_relative() + log_evidence, means)
        return (
            log_second_moments + jnp.log(variances + total((tilted_means - filter_mean) ** 2, 1))
        ) / 2

    def _pilot(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        needs.pilot_draws(cloud.weights.log, self.num_draws)

        def pilot_move(number: Array) -> tuple[Array, Array]:
            keys = per_particle(derive(key, Stream.PILOT, number), len(cloud.weights.log))
            move = proposal.feynman_kac(model).move(keys, cloud.particles, row)
            return move.log_potentials, jax.vmap(lambda x: flatten(self.fn(x)))(move.particles)

        log_potentials, values = jax.vmap(pilot_move)(jnp.arange(self.num_draws))
        log_weights = cloud.weights.log_relative() + log_potentials
        filter_mean = _weighted_mean(log_weights.ravel(), values.reshape(log_weights.size, -1))
        return log_sum(2 * log_potentials + jnp.log(total((values - filter_mean) ** 2, 2))) / 2


def _weighted_mean(log_weights: Array, values: Array) -> Array:
    weights = jax.nn.softmax(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))[:, None]
    return jnp.sum(jnp.where(weights > 0, weights * values, 0), 0)
