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
from motes.engine.feynman_kac import FeynmanKac, Move
from motes.engine.weights import Cloud
from motes.proposals.automatic import DEFENSIVE_SHARE
from motes.proposals.base import Proposal

Boost = Float[Array, " particles"]


class Lookahead(eqx.Module):
    """First-stage weights for resampling (Pitt and Shephard 1999)."""

    acts_at_gaps: ClassVar[bool] = False
    """Whether it may steer at a row with nothing observed."""

    def planned(self, timeline: Timeline) -> "Lookahead":
        """The look-ahead for these rows."""
        return self

    def sees_anything(self, row: Row) -> Bool[Array, ""]:
        return any_observed(row.y)

    def applied(self, boost: Boost, cloud: Cloud, row: Row) -> Boost:
        """The log-weights as resampling uses them."""
        boost = boost.astype(float)
        # A parent that is never chosen, but could explain the row, would bias the filter.
        boost = jnp.where(boost == -jnp.inf, _floor(boost, cloud), boost)
        return jnp.where(self.sees_anything(row) & row.moves, boost, 0)

    @abc.abstractmethod
    def log_weights(
        self, model: Model, proposal: Proposal, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> Boost:
        """How much to favour each particle as a parent for this row."""


def _floor(boost: Boost, cloud: Cloud) -> Scalar:
    """The boost that would give the whole cloud the defensive share of the offspring."""
    terms = jnp.where(boost < jnp.inf, cloud.weights.log_relative() + boost, -jnp.inf)
    level = log_sum(terms) + math.log(DEFENSIVE_SHARE / len(boost))
    return jnp.where(level > -jnp.inf, level, 0)


def defended(boost: Boost, cloud: Cloud) -> Boost:
    """An approximate boost, raised so that the weights stay bounded however wrong it is."""
    return jnp.logaddexp(jnp.where(boost < jnp.inf, boost, -jnp.inf), _floor(boost, cloud))


@final
class Auxiliary(FeynmanKac):
    """A proposal's moves, from parents that a look-ahead favours."""

    model: Model
    proposal: Proposal
    lookahead: Lookahead
    kernel: FeynmanKac

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        return self.kernel.move(keys, parents, row)

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Boost:
        boost = self.lookahead.log_weights(self.model, self.proposal, key, cloud, row)
        return self.lookahead.applied(boost, cloud, row)
