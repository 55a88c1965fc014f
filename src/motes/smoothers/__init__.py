"""Ways to estimate the state given the whole series, for `motes.smooth` and `motes.smooth_sum`."""

from motes.smoothers.backward_sampling import BackwardSampling
from motes.smoothers.ffbsm import FFBSm
from motes.smoothers.fixed_lag import FixedLag
from motes.smoothers.genealogy import Genealogy
from motes.smoothers.paris import PaRIS
from motes.smoothers.two_filter import TwoFilter

__all__ = ["BackwardSampling", "FFBSm", "FixedLag", "Genealogy", "PaRIS", "TwoFilter"]
