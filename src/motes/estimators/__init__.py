"""Ways for `motes.fit` to maximise the likelihood."""

from motes.estimators.direct_search import DirectSearch
from motes.estimators.em import EM
from motes.estimators.gradient_ascent import GradientAscent
from motes.estimators.iterated import IteratedFiltering
from motes.estimators.online import OnlineEM, RecursiveML

__all__ = ["EM", "DirectSearch", "GradientAscent", "IteratedFiltering", "OnlineEM", "RecursiveML"]
