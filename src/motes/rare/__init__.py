"""Probabilities too small to estimate by simulating and counting.

`tilting` is the quicker if you can guess how the event comes about. `splitting` needs only a score
that says how near it is.
"""

from motes.rare.multilevel import splitting
from motes.rare.processes import Process
from motes.rare.tilted import tilting

__all__ = ["Process", "splitting", "tilting"]
