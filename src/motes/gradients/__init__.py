"""How `jax.grad` differentiates a particle filter's log-likelihood.

The default is `Backward()` where it applies and `MOP(1.0)` otherwise. `Soft`, `OptimalTransport`,
`Continuous` and `Custom` change the resampling, and so the value too. The others leave it alone.
"""

from motes.gradients.analysis import PartialGradientWarning
from motes.gradients.backward import Backward, Path
from motes.gradients.continuous import Continuous
from motes.gradients.custom import Custom
from motes.gradients.marginal import Marginal
from motes.gradients.mop import MOP
from motes.gradients.optimal_transport import OptimalTransport
from motes.gradients.soft import Soft

__all__ = [
    "MOP",
    "Backward",
    "Continuous",
    "Custom",
    "Marginal",
    "OptimalTransport",
    "PartialGradientWarning",
    "Path",
    "Soft",
]
