"""How a particle filter draws each particle from its parent.

`Bootstrap()` ignores the observation, which loses little unless the observation is precise. The
others use it: `Laplace()` for any smooth density, `Extended()` and `Unscented()` for normal noise.
"""

from motes.proposals.automatic import Extended, Laplace, Unscented
from motes.proposals.bootstrap import Bootstrap
from motes.proposals.custom import Custom

__all__ = ["Bootstrap", "Custom", "Extended", "Laplace", "Unscented"]
