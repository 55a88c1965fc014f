"""Ways for `motes.fit` to maximise the likelihood."""

from motes.estimators.gradient_ascent import GradientAscent

__all__ = ["GradientAscent"]
