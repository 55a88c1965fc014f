"""What a particle filter asks of a look-ahead, and the auxiliary filter that results."""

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
    """Whether it may steer at a row with nothing observed."""

    def planned(self, timeline: Timeline) -> "Lookahead":
        """The look-ahead for these rows."""
        return self

    def sees_anything(self, row: Row) -> Bool[Array, ""]:
        return any_observed(row.y)

    def applied(self, log_auxiliary: AuxiliaryWeights, cloud: Cloud, row: Row) -> AuxiliaryWeights:
        """The log-weights as resampling uses them."""
        log_auxiliary = log_auxiliary.astype(float)
        # A parent that is never chosen, but could explain the row, would bias the filter.
        log_auxiliary = jnp.where(
            log_auxiliary == -jnp.inf, _floor(log_auxiliary, cloud), log_auxiliary
        )
        return jnp.where(self.sees_anything(row) & row.moves, log_auxiliary, 0)

    @abc.abstractmethod
    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> AuxiliaryWeights:
        """How much to favour each particle as a parent for this row."""


def _floor(log_auxiliary: AuxiliaryWeights, cloud: Cloud) -> Scalar:
    """The boost that would give the whole cloud the defensive share of the offspring."""
    terms = jnp.where(
        log_auxiliary < jnp.inf, cloud.weights.log_relative() + log_auxiliary, -jnp.inf
    )
    level = log_sum(terms) + math.log(DEFENSIVE_SHARE / len(log_auxiliary))
    return jnp.where(level > -jnp.inf, level, 0)


def defended(log_auxiliary: AuxiliaryWeights, cloud: Cloud) -> AuxiliaryWeights:
    """An approximate boost, raised so that the weights stay bounded however wrong it is."""
    return jnp.logaddexp(
        jnp.where(log_auxiliary < jnp.inf, log_auxiliary, -jnp.inf), _floor(log_auxiliary, cloud)
    )


@final
class Auxiliary(BatchedFeynmanKac):
    """A proposal's moves, from parents that a look-ahead favours."""

    model: Model
    proposal: Proposal
    lookahead: Lookahead
    kernel: BatchedFeynmanKac

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        return self.kernel.move(keys, parents, row)

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> AuxiliaryWeights:
        log_auxiliary = self.lookahead.log_weights(self.model, self.proposal, key, cloud, row)
        return self.lookahead.applied(log_auxiliary, cloud, row)
