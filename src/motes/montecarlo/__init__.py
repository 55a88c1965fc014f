"""Elementary Monte Carlo: inversion, rejection and importance sampling."""

from motes.montecarlo.importance_sampling import importance
from motes.montecarlo.inversion import inverse_cdf
from motes.montecarlo.rejection_sampling import rejection

__all__ = ["importance", "inverse_cdf", "rejection"]
