"""Ways to estimate the state given the whole series, for `motes.smooth` and `motes.smooth_sum`."""

from motes.smoothers.lag import FixedLag
from motes.smoothers.marginal import FFBSm, TwoFilter
from motes.smoothers.paris import PaRIS
from motes.smoothers.paths import BackwardSampling, Genealogy

__all__ = ["BackwardSampling", "FFBSm", "FixedLag", "Genealogy", "PaRIS", "TwoFilter"]
