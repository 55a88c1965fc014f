"""Ways to choose ancestors in proportion to their weights.

Each is called as `resampler(key, log_weights, num_samples)` and gives `num_samples` indices.
Ours are unbiased, and never choose a zero weight. `Systematic` is the fastest and the default.
"""

from motes.resamplers.custom import Custom
from motes.resamplers.schemes import SSP, Multinomial, Residual, Stratified, Systematic

__all__ = ["SSP", "Custom", "Multinomial", "Residual", "Stratified", "Systematic"]
