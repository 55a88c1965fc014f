"""The auxiliary particle filter (Pitt and Shephard 1999), and the base class of its look-aheads.

A look-ahead gives each parent an auxiliary weight η_t(x_{t-1}), usually an approximation to
p(y_t | x_{t-1}). The particle step resamples on the first-stage weights, and corrects for them:

    a_t^i ~ V,    V^j ∝ W_{t-1}^j η_t(x_{t-1}^j)
    w_t^i ∝ G_t(x_{t-1}^{a_t^i}, x_t^i) / η_t(x_{t-1}^{a_t^i})

Two safeguards are not in the paper. Both use the floor c = 0.1 sum_j W_{t-1}^j η_t(x_{t-1}^j).
An η of zero is replaced by c, which keeps the filter unbiased. An approximate η is replaced by
η + c, a defensive mixture (Hesterberg 1995), which bounds 1 / η however wrong the approximation is.
"""

import abc
import math
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Scalar, any_observed, log_sum
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.weights import Cloud
from motes.proposals.automatic import DEFENSIVE_SHARE
from motes.proposals.base import Proposal

AuxiliaryWeights = Float[Array, " particles"]


class Lookahead(eqx.Module):
    """First-stage weights for resampling (Pitt and Shephard 1999)."""

    acts_at_gaps: ClassVar[bool] = False
    """Whether it may favour some parents at a row with nothing observed."""

    def planned(self, timeline: Timeline) -> "Lookahead":
        """The look-ahead, prepared for a run over these rows."""
        return self

    def sees_anything(self, row: Row) -> Bool[Array, ""]:
        return any_observed(row.y)

    def applied(self, log_auxiliary: AuxiliaryWeights, cloud: Cloud, row: Row) -> AuxiliaryWeights:
        """The auxiliary log-weights that the step uses: never `-inf`, and 0 if nothing is seen."""
        log_auxiliary = log_auxiliary.astype(float)
        # A parent that is never chosen, but could explain the row, would bias the filter.
        log_auxiliary = jnp.where(
            log_auxiliary == -jnp.inf, _log_floor(log_auxiliary, cloud), log_auxiliary
        )
        return jnp.where(self.sees_anything(row) & row.moves, log_auxiliary, 0)

    @abc.abstractmethod
    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        """log η_t for each particle: how much to favour it as a parent for this row."""


def _log_floor(log_auxiliary: AuxiliaryWeights, cloud: Cloud) -> Scalar:
    """log c, where c is `DEFENSIVE_SHARE` times the weighted mean of η."""
    terms = jnp.where(
        log_auxiliary < jnp.inf, cloud.weights.log_relative() + log_auxiliary, -jnp.inf
    )
    log_floor = log_sum(terms) + math.log(DEFENSIVE_SHARE / len(log_auxiliary))
    return jnp.where(log_floor > -jnp.inf, log_floor, 0)


def defensive_mixture(log_auxiliary: AuxiliaryWeights, cloud: Cloud) -> AuxiliaryWeights:
    """log(η + c), in which an η of NaN or `+inf` counts as zero."""
    return jnp.logaddexp(
        jnp.where(log_auxiliary < jnp.inf, log_auxiliary, -jnp.inf),
        _log_floor(log_auxiliary, cloud),
    )


@final
class AuxiliaryFeynmanKac(BatchedFeynmanKac):
    """The Feynman-Kac model of a proposal, with the auxiliary weights of a look-ahead."""

    model: Model
    proposal: Proposal
    lookahead: Lookahead
    kernel: BatchedFeynmanKac

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        return self.kernel.move(keys, parents, row)

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> AuxiliaryWeights:
        log_auxiliary = self.lookahead.log_weights(self.model, self.proposal, key, cloud, row)
        return self.lookahead.applied(log_auxiliary, cloud, row)
