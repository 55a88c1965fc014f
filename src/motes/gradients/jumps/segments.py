"""Random segments through the inputs of a model's laws, along which to look for jumps.

Under `jit` the values of the parameters are not known, and a fit moves them in any case. So the
segments cover many values: half are of order 1, and half mix magnitudes from 1e-4 to 1e7.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from motes.gradients.jumps.traced import Input

Points = list[np.ndarray]
"""An array for each input, whose first axis runs over the points, or is 1 if they share it."""


class Segments(NamedTuple):
    """The two ends of each segment. They differ only in the real inputs that have a label."""

    starts: Points
    ends: Points

    def at(self, fractions: np.ndarray) -> Points:
        """The point at this fraction of the way along each segment."""
        return [
            start if start is end else start + _along(fractions, start) * (end - start)
            for start, end in zip(self.starts, self.ends, strict=True)
        ]

    def around(self, fractions: np.ndarray, reach: float) -> "Segments":
        """The piece of each segment within `reach` of this fraction of the way along it."""
        return Segments(self.at(fractions - reach), self.at(fractions + reach))

    def varied(self, chosen: np.ndarray, random: np.random.Generator) -> "Segments":
        """The segments at these indices, each with its ends moved by about a hundredth."""

        def moved(values: np.ndarray) -> np.ndarray:
            return values[chosen] * random.uniform(0.99, 1.01, values[chosen].shape)

        def kept(values: np.ndarray) -> np.ndarray:
            return values if len(values) == 1 else values[chosen]

        pairs = [
            (kept(start),) * 2 if start is end else (moved(start), moved(end))
            for start, end in zip(self.starts, self.ends, strict=True)
        ]
        return Segments([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _along(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _constants(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Values that most uses admit: positive, ascending in a vector, and definite in a matrix."""
    values = random.uniform(0.2, 1.0, shape)
    if len(shape) == 1:
        return values * np.exp(random.normal(size=shape))
    if len(shape) == 2:
        return np.cumsum(values, -1) * np.exp(random.uniform(-1, 1, (shape[0], 1)))
    if shape[-1] == shape[-2]:
        return (values + np.swapaxes(values, -1, -2)) / (2 * shape[-1]) + np.eye(shape[-1])
    return values


def _ends(spec: Input, is_wide: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random values for one input, with an axis for the two ends and one for the segments."""
    count, shape = len(is_wide), (2, len(is_wide), *spec.shape)

    def each(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, *[1] * len(spec.shape))

    def sometimes(chance: float) -> np.ndarray:
        return each(random.random(count) < chance)

    widened = each(is_wide) & sometimes(0.5)
    if spec.role == "seed":
        return random.integers(2**31, size=shape)
    if spec.dtype.kind != "f":
        large = widened | (spec.role == "time") & sometimes(0.5)
        return random.integers(np.where(large, 300, 4 if spec.dtype.kind != "b" else 2), size=shape)
    if spec.role == "constant":
        return np.broadcast_to(_constants(shape[1:], random), shape)
    if spec.role == "gap":
        return np.where(sometimes(0.5), 1.0, random.uniform(0.05, 1.0, shape))
    values = random.normal(size=shape)
    if spec.role == "unconstrained":
        return values * np.where(widened, each(random.uniform(1, 8, count)), 1)
    exponents = np.where(
        widened, each(random.uniform(-4, 7, count)), each(random.uniform(-0.5, 0.7, count))
    )
    values = (
        np.where(sometimes(0.3) | (spec.role == "time"), np.abs(values), values) * 10**exponents
    )
    is_whole = sometimes(0.3) & (spec.role in ("value", "time") and spec.label is None)
    return np.where(is_whole, np.round(np.abs(values)), values)


def draw_segments(
    inputs: Sequence[Input],
    positive: dict[int, np.ndarray],
    is_wide: np.ndarray,
    random: np.random.Generator,
) -> Segments:
    """A random segment for each entry of `is_wide`.

    `positive` maps the index of an input to a mask of the entries that must be positive.
    """
    segments = Segments([], [])
    for place, spec in enumerate(inputs):
        values = _ends(spec, is_wide[:1] if spec.is_shared else is_wide, random)
        start, end = np.where(positive[place], abs(values), values) if place in positive else values
        segments.starts.append(start)
        segments.ends.append(end if spec.label is not None and spec.dtype.kind == "f" else start)
    return segments
