"""How `jax.grad` differentiates a particle filter's log-likelihood.

The default is `Backward()` where it applies and `MOP(1.0)` otherwise. Neither changes the value.
"""

from motes.gradients.backward import Backward
from motes.gradients.mop import MOP

__all__ = ["MOP", "Backward"]
