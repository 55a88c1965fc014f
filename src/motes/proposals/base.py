"""What a particle filter asks of a proposal."""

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
        """Its rows are those of a `Timeline`, and its first parents come from the initial law."""


def drawn_from(row: Row) -> Int32[Array, ""]:
    """The method to blame for a faulty state at this row."""
    return fault_if(row.moves, Fault.TRANSITION, Fault.INITIAL)
