"""Polyak averaging with polynomial decay (Shamir and Zhang 2013), and a test for drift.

For iterates θ_n with steps d_n = θ_n - θ_{n-1}, and the gain c_n = (power + 1) / (n + power):

    average_n = (1 - c_n) average_{n-1} + c_n θ_n
    net_n     = (1 - c_n) net_{n-1} + d_n
    squares_n = (1 - c_n)^2 squares_{n-1} + d_n^2

If the steps had random signs, `squares` would be the variance of `net`. A `net` that is large
beside its square root shows that the iterates are still drifting.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from motes.estimators.objective import Theta


class PolyakAverage(NamedTuple):
    """Weighted sums over the iterates so far."""

    length: Int32[Array, ""]
    latest: Theta
    lag: Theta
    """The average less the latest iterate. In the average itself, late steps would round away."""
    net: Theta
    """The discounted sum of the steps."""
    squares: Theta
    """The sum of the squares of the terms of `net`."""

    @classmethod
    def start(cls, point: Theta) -> "PolyakAverage":
        return cls(jnp.int32(0), point, *[jnp.zeros_like(point)] * 3)

    @property
    def average(self) -> Theta:
        return self.latest + self.lag

    def after(self, new: Theta, power: int = 4) -> "PolyakAverage":
        """Add an iterate. Iterate n has a weight in proportion to about n to this power.

        So the start is forgotten without knowing how long the run will be. By default the last
        half holds 97% of the weight.
        """
        gain, step = (power + 1) / (self.length.astype(float) + power + 1), new - self.latest
        return PolyakAverage(
            self.length + 1,
            new,
            (self.lag - step) - gain * (self.lag - step),
            (1 - gain) * self.net + step,
            (1 - gain) ** 2 * self.squares + step**2,
        )

    def has_stopped(self, deviations: float) -> Bool[Array, ""]:
        """Whether no entry has gone further than steps of random signs would have taken it."""
        return jnp.all(self.net**2 <= (deviations**2 + math.log(len(self.net))) * self.squares)
