"""How a particle filter draws each particle from its parent."""

from motes.proposals.bootstrap import Bootstrap

__all__ = ["Bootstrap"]
