"""What a particle filter asks of a proposal."""

import abc

import equinox as eqx

from motes.core.model import Model
from motes.engine.feynman_kac import FeynmanKac


class Proposal(eqx.Module):
    """A way to turn a state-space model into a Feynman-Kac model with the same likelihood."""

    @abc.abstractmethod
    def feynman_kac(self, model: Model) -> FeynmanKac:
        """Its rows are those of a `Timeline`, and its first parents come from the initial law."""
