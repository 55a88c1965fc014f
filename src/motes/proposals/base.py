"""The base class of proposals, which define the guided filter (Doucet, Godsill and Andrieu 2000).

    M_t = q(x_t | x_{t-1}, y_t)
    G_t = f(x_t | x_{t-1}) g(y_t | x_t) / q(x_t | x_{t-1}, y_t)

For any q that covers the support of f g, the normalising constant Z_t is p(y_{1:t}).
"""

import abc

import equinox as eqx
from jaxtyping import Array, Int32

from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.feynman_kac import BatchedFeynmanKac
from motes.engine.status import Fault, fault_if


class Proposal(eqx.Module):
    """A way to turn a state-space model into a Feynman-Kac model with the same likelihood."""

    @abc.abstractmethod
    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        """The kernel and potential, for rows of a `Timeline` and first parents drawn from μ."""


def error_source_at(row: Row) -> Int32[Array, ""]:
    """The error source for an invalid state at this row: the transition or the initial law."""
    return fault_if(row.moves, Fault.TRANSITION, Fault.INITIAL)
