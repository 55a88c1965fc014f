"""Ways to choose ancestors in proportion to their weights.

Each is called as `resampler(key, log_weights, num_samples)` and gives `num_samples` indices.
All are unbiased, and none ever chooses a zero weight. `Systematic` is the fastest and the default.
"""

from motes.resamplers.schemes import SSP, Multinomial, Residual, Stratified, Systematic

__all__ = ["SSP", "Multinomial", "Residual", "Stratified", "Systematic"]
