"""Ways for `motes.fit` to maximise the likelihood."""

from motes.estimators.direct_search import DirectSearch
from motes.estimators.em.estimator import EM
from motes.estimators.gradient_ascent.estimator import GradientAscent
from motes.estimators.iterated_filtering.if2 import IteratedFiltering
from motes.estimators.online.online_em import OnlineEM
from motes.estimators.online.recursive_ml import RecursiveML

__all__ = ["EM", "DirectSearch", "GradientAscent", "IteratedFiltering", "OnlineEM", "RecursiveML"]
