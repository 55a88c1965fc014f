"""The base class of proposals, which define the guided filter (Doucet, Godsill and Andrieu 2000).

    M_t = q(x_t | x_{t-1}, y_t)
    G_t = f(x_t | x_{t-1}) g(y_t | x_t) / q(x_t | x_{t-1}, y_t)

For any q that covers the support of f g, the normalising constant Z_t is p(y_{1:t}).
"""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Int32

from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.status import Fault, fault_if


class Proposal(eqx.Module):
    """A way to turn a state-space model into a Feynman-Kac model with the same likelihood."""

    is_replayable: ClassVar[bool] = False
    """Whether the model's own sampler gives the particles, from their keys and any chosen noise."""
    acts_at_gaps: ClassVar[bool] = True
    """Whether the weights may change at a row with nothing observed."""

    @property
    def guides_initial(self) -> bool:
        """Whether a first row with no transition may replace the draws from the initial law."""
        return not self.is_replayable

    def check(self, timeline: Timeline) -> None:
        """Refuse a series that this proposal does not suit."""

    @abc.abstractmethod
    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        """The kernel and potential, for rows of a `Timeline` and first parents drawn from μ."""


def error_source_at(row: Row) -> Int32[Array, ""]:
    """The error source for an invalid state at this row: the transition or the initial law."""
    return fault_if(row.moves, Fault.TRANSITION, Fault.INITIAL)
