"""How a particle filter draws each particle from its parent.

`Bootstrap()` ignores the observation, which costs little until that is sharp. The others draw
towards it: `Laplace()` for any smooth density, `Extended()` and `Unscented()` for normal noise.
"""

from motes.proposals.automatic import Extended, Laplace, Unscented
from motes.proposals.bootstrap import Bootstrap
from motes.proposals.custom import Custom

__all__ = ["Bootstrap", "Custom", "Extended", "Laplace", "Unscented"]
