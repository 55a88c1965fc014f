"""A numerical test of whether a model's laws jump where their switches change.

Bisection finds a point of a random segment at which a switch changes. The laws are evaluated at
eight equally spaced points around it, which gives seven differences. At a kink the middle one lies
among the other six. At a jump it stands out from them, and still does so on nearby segments and
on far shorter ones, which rules out rounding, coincidence and a steep slope.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from motes.gradients.jumps.positions import Recorder
from motes.gradients.jumps.segments import Points, Segments, draw_segments
from motes.gradients.jumps.switches import Address
from motes.gradients.jumps.traced import TracedLaws
from motes.runtime.programs import cost_of

# The points are this fraction of a segment apart, which is about a hundred roundings of a float32.
_SPACING = 2.0**-16
_BISECTIONS = 19
_OFFSETS = _SPACING * (np.arange(8) - 3.5)
# A model whose arrays are large gets fewer segments, so that they hold about `_ENTRIES` entries.
_MOST_SEGMENTS, _FEWEST_SEGMENTS, _ENTRIES = 2048, 32, 2**21
_LEAST_REPEATS, _MAGNIFICATIONS = 8, 2


class Evidence(NamedTuple):
    """The test's results. The last two have a row for each switch and a column for each output."""

    changes: np.ndarray
    """Whether each switch was seen to change at all."""
    is_tested: np.ndarray
    """Whether the output had values on either side of a change."""
    jumps: np.ndarray


class _Crossing(NamedTuple):
    """Where a switch changes on each segment. The last two fields have a column for each output."""

    centres: np.ndarray
    """The fraction of the way along the segment at which the change lies."""
    is_tested: np.ndarray
    heights: np.ndarray
    """The height of the jump, which is 0 if there is none."""


def _jump_heights(values: np.ndarray, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each segment, whether an output could be tested, and the largest jump in any entry."""
    differences = np.diff(values, axis=0)
    middle, others = differences[3], np.delete(differences, 3, 0)
    low, high, size = others.min(0), others.max(0), np.abs(values).max(0)
    # Two approximations to one function, such as a series and a formula, meet only so closely.
    rounding = 1e-5 * size + 1e-4 * np.minimum(size, 1) + 1e-6 * typical
    excess = np.maximum(middle - high, low - middle)
    heights = np.where(excess > 4 * (high - low) + rounding, excess, 0)
    # A log-density that falls to -inf by degrees is continuous. One that is level until then jumps.
    sides = (values[:4], values[4:])
    is_level = [np.ptp(side, axis=0) < 0.05 + 1e-5 * np.abs(side).max(0) for side in sides]
    is_infinite = [np.isinf(side).all(0) for side in sides]
    has_edge = (is_level[0] & is_infinite[1]) | (is_infinite[0] & is_level[1])
    is_finite = np.isfinite(np.stack(sides)).all(1)
    return np.any(is_finite, axis=(0, 2)), np.where(has_edge, np.inf, heights).max(1, initial=0)


class Probe:
    """The laws of a model, compiled for a batch of points, with the switches at these addresses.

    Samplers are slow to compile, so they are left out unless `draws` asks for them.
    """

    def __init__(self, traced: TracedLaws, addresses: Sequence[Address], *, draws: bool) -> None:
        self.traced, self.num_switches, self.draws = traced, len(addresses), draws
        self.random, inputs = np.random.default_rng(0), traced.inputs
        sizes = [math.prod(spec.shape) for spec in inputs if not spec.is_shared]
        widest = max(cost_of(traced.closed.jaxpr).widest, *sizes)
        self.count = int(np.clip(_ENTRIES // widest, _FEWEST_SEGMENTS, _MOST_SEGMENTS))
        parts = enumerate(traced.outputs)
        wanted = [place for place, part in parts if draws or part.aspect == "density"]

        def run(inputs: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
            outputs, positions = Recorder(addresses)(traced.closed, inputs, wanted)
            by_index = dict(zip(wanted, outputs, strict=True))
            return [jnp.asarray(by_index.get(k, 0)) for k in range(len(traced.outputs))], positions

        axes = [None if spec.is_shared else 0 for spec in inputs]
        shapes = [
            jax.ShapeDtypeStruct(
                spec.shape if spec.is_shared else (self.count, *spec.shape), spec.dtype
            )
            for spec in inputs
        ]
        self.compiled = jax.jit(jax.vmap(run, (axes,))).lower(shapes).compile()

    def _run(self, points: Points) -> tuple[list[np.ndarray], np.ndarray]:
        """The outputs, and the position of each switch, at each point."""
        pairs = zip(points, self.traced.inputs, strict=True)
        arrays = [(x[0] if spec.is_shared else x).astype(spec.dtype) for x, spec in pairs]
        return jax.device_get(self.compiled(arrays))

    @functools.cached_property
    def _typical_sizes(self) -> list[np.ndarray]:
        """The median magnitude of each entry of each output at inputs of order 1, up to 1."""
        is_wide = np.zeros(self.count, bool)
        outputs, _ = self._run(draw_segments(self.traced.inputs, {}, is_wide, self.random).starts)
        sizes = (np.nan_to_num(np.abs(output).astype(float), posinf=0) for output in outputs)
        return [np.minimum(np.median(output, 0).ravel(), 1) for output in sizes]

    def _positive_entries(self) -> dict[int, np.ndarray]:
        """The entries of the state that start positive, and that a transition keeps positive."""
        places, is_wide = self.traced.places("state"), np.zeros(self.count, bool)
        positive = {place: np.ones(self.traced.inputs[place].shape, bool) for place in places}
        while True:
            points = draw_segments(self.traced.inputs, positive, is_wide, self.random).starts
            for place in places:
                shape = points[place].shape
                small = np.where(self.random.random(shape) < 0.3, 1e-3, 1)
                points[place] = points[place] * np.where(positive[place], small, 1)
            outputs, kept = self._run(points)[0], dict(positive)
            for method in ("initial", "transition"):
                for place, drawn in zip(places, self.traced.drawn(method), strict=True):
                    stays = ~(outputs[drawn] <= 0).any(0) & (outputs[drawn] > 0).any(0)
                    kept[place] = kept[place] & stays & (outputs[drawn].dtype.kind == "f")
            if all((kept[place] == positive[place]).all() for place in places):
                return positive
            positive = kept

    def _located(self, segments: Segments, targets: np.ndarray) -> np.ndarray:
        """How far along each segment its target switch changes."""
        rows = np.arange(self.count)
        first, low = self._run(segments.starts)[1][rows, targets], np.zeros(self.count)
        for halvings in range(1, _BISECTIONS + 1):
            middle = low + 2.0**-halvings
            low = np.where(self._run(segments.at(middle))[1][rows, targets] == first, middle, low)
        return low

    def _comparisons(self, window: list[Points]) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
        """The outputs and positions across a window, and `_jump_heights` by segment and output."""
        outputs, positions = zip(*map(self._run, window), strict=True)
        verdicts = []
        described = zip(self.traced.outputs, self._typical_sizes, strict=True)
        for (part, typical), *values in zip(described, *outputs, strict=True):
            values = np.stack(values).reshape(len(window), self.count, typical.size)
            values = (np.real(values) + np.imag(values)).astype(float)
            if part.aspect == "draw":
                # An infinite draw has overflowed, and is no edge of a support.
                values[np.isinf(values)] = np.nan
            verdicts.append(_jump_heights(values, typical))
        table = np.transpose(verdicts, (1, 2, 0))
        is_tested, heights = np.asarray(table[0] > 0), np.asarray(table[1])
        return list(outputs), np.stack(positions), is_tested, heights

    def _downstream_jumps(self, window: list[Points], outputs: list, method: str) -> np.ndarray:
        """The jump that a drawn state causes in the laws that read it. Periodic laws have none."""
        later, (seed,) = [list(points) for points in window], self.traced.places("seed")
        for points, results in zip(later, outputs, strict=True):
            points[seed] = points[seed] + 1
            pairs = zip(self.traced.places("state"), self.traced.drawn(method), strict=True)
            for place, drawn in pairs:
                points[place] = results[drawn]
        _, _, is_tested, heights = self._comparisons(later)
        reads_state = np.array([part.method != "initial" for part in self.traced.outputs])
        return np.where(is_tested, heights, np.inf)[:, reads_state].max(1)

    def _across(self, segments: Segments, targets: np.ndarray) -> _Crossing:
        """Compare the laws on the two sides of a change in each segment's target switch."""
        centres = self._located(segments, targets)
        window = [segments.at(centres + offset) for offset in _OFFSETS]
        outputs, positions, is_tested, heights = self._comparisons(window)
        target_positions = positions[:, np.arange(self.count), targets]
        changes_once = (
            (target_positions[:4] == target_positions[0]).all(0)
            & (target_positions[4:] == target_positions[7]).all(0)
            & (target_positions[0] != target_positions[7])
        )
        heights[~changes_once] = 0
        for method in ("initial", "transition"):
            if (moves := heights[:, (drawn := self.traced.drawn(method))] > 0).any():
                heights[:, drawn] = np.where(
                    moves, self._downstream_jumps(window, outputs, method)[:, None], 0
                )
        return _Crossing(centres, is_tested & changes_once[:, None], heights)

    def _confirmed(self, segments: Segments, targets: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """The jumps that recur on most nearby segments, and keep their height when magnified."""
        # Each pair of a switch and an output gets its turn before any gets a second.
        queues = [
            np.flatnonzero((targets == switch) & column)
            for switch in range(self.num_switches)
            for column in jumps.T
        ]
        most = self.count // _LEAST_REPEATS
        turns = (queue[turn] for turn in range(most) for queue in queues if turn < len(queue))
        suspects = np.array(list(dict.fromkeys(turns))[:most])
        chosen = np.resize(suspects, self.count)
        segments = segments.varied(chosen, self.random)
        first = crossing = self._across(segments, targets[chosen])
        again = jumps[chosen] & (first.heights > 0)
        for _ in range(_MAGNIFICATIONS):
            segments = segments.around(crossing.centres, _SPACING)
            crossing = self._across(segments, targets[chosen])
            again &= crossing.heights >= first.heights / 2
        confirmed = np.zeros_like(jumps)
        for suspect in suspects:
            confirmed[suspect] = again[chosen == suspect].mean(0) > 0.6
        return confirmed

    def evidence(self) -> Evidence:
        """Test every switch, on enough batches of segments to give each switch a fair number."""
        shape = (self.num_switches, len(self.traced.outputs))
        results = Evidence(np.zeros(shape[0], bool), np.zeros(shape, bool), np.zeros(shape, bool))
        positive = self._positive_entries() if self.draws else {}
        is_wide = np.arange(self.count) % 2 == 1
        for _ in range(int(np.clip(128 * self.num_switches // self.count, 1, 4))):
            segments = draw_segments(self.traced.inputs, positive, is_wide, self.random)
            changes = self._run(segments.starts)[1] != self._run(segments.ends)[1]
            # A switch that rarely changes has priority on the segments where it does.
            priorities = (
                changes * self.random.exponential(size=changes.shape) / (1 + changes.sum(0))
            )
            targets = priorities.argmax(1)
            _, is_tested, heights = self._across(segments, targets)
            if (jumps := heights > 0).any():
                jumps = self._confirmed(segments, targets, jumps)
            results.changes[changes.any(0)] = True
            np.logical_or.at(results.is_tested, targets, is_tested)
            np.logical_or.at(results.jumps, targets, jumps)
        return results
