"""One sub-step of the Euler-multinomial scheme (Bretó et al. 2009).

A compartment holds n individuals, and its exit k has the rate r_k for each. In a sub-step dt:

    e_k ~ Gamma(shape dt / sigma_k^2, mean 1), or e_k = 1 for a flow without noise
    H_k = r_k e_k dt,    H = sum_k H_k
    (n_1, ..., n_K, n_stay) ~ Multinomial(n; p_1, ..., p_K, exp(-H)),    p_k = (1 - exp(-H)) H_k / H

A flow with no source brings Poisson(H_k) individuals. All flows are drawn from the counts at the
start of the sub-step. The multinomial is drawn as a binomial for the number that leave, and then a
binomial for each exit but the last. A flow with a rate for each destination is one exit, whose
count is then split among them. The log-probability of the counts is returned with them, for the
score-function part of a gradient.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core.entries import index_in
from motes.distributions import count_draws, gamma_draws
from motes.distributions.base import Draw, Scalar, all_of
from motes.distributions.marks import seamless
from motes.dynamics.base import (
    Evolution,
    count_fault,
    entries,
    is_rate,
    rate_fault,
    replaced,
    require_counts,
    require_names,
    sum_xlogy,
)
from motes.numerics.keys import Stream, beside, derive

Flow = tuple[str | None, str | None]
NAME = "EulerMultinomial"
# Gamma noise with a larger shape than this rounds to 1, in either precision.
_LARGEST_SHAPE = 1e30


class End(NamedTuple):
    """The source or the target of a flow: a compartment, or a block of its entries."""

    name: str
    shape: tuple[int, ...]
    block: tuple[range, ...]
    """The places that it covers along each axis of the compartment."""
    whole: tuple[int, ...]
    """The shape of the compartment."""

    @classmethod
    def of(cls, text: str, x: PyTree) -> "End":
        """The end that a text such as "S" or "S[1:]" names."""
        known = entries(x, NAME)
        name = text if text in known else text.partition("[")[0]
        require_names([name], x, NAME)
        whole = known[name].shape
        index = () if name == text else index_in(text, name, whole, "rates")
        index += (slice(None),) * (len(whole) - len(index))
        axes = [np.arange(size)[place] for size, place in zip(whole, index, strict=True)]
        block = tuple(range(axis.min(), axis.max() + 1) if axis.size else range(0) for axis in axes)
        return cls(name, tuple(len(axis) for axis in axes if axis.ndim), block, whole)

    def part_of(self, array: Array) -> Array:
        """Its entries of an array like the compartment."""
        return array[tuple(slice(axis.start, axis.stop) for axis in self.block)].reshape(self.shape)

    def padded(self, part: Array) -> Array:
        """An array like the compartment, with this part in its entries and 0 in the others."""
        if self.shape == self.whole:
            return part
        pairs = zip(self.block, self.whole, strict=True)
        margins = [(axis.start, size - axis.stop) for axis, size in pairs]
        return jnp.pad(part.reshape([len(axis) for axis in self.block]), margins)


def ends_of(flow: Flow, x: PyTree) -> tuple[End | None, End | None]:
    source, target = (None if text is None else End.of(text, x) for text in flow)
    return source, target


def _gamma_noise(key: PRNGKeyArray, sigma: Array, dt: Scalar) -> Array:
    has_noise = (sigma**2 * _LARGEST_SHAPE > dt) & (sigma < jnp.inf) & (dt > 0)
    shape = jnp.where(has_noise, dt, 1) / jnp.where(has_noise, sigma, 1) ** 2
    factor = jnp.where(has_noise, jnp.exp(gamma_draws.log_over_mean(key, shape)), 1)
    return jnp.where(is_rate(sigma), factor, jnp.nan)


def _exits(key: PRNGKeyArray, size: Array, hazards: list[Array]) -> tuple[list[Array], Scalar]:
    """Draw how many take each exit, and give the log-probability of that, less a constant."""
    tail_sums = list(itertools.accumulate(reversed(hazards)))[::-1]
    total = tail_sums[0]
    p_leave = -jnp.expm1(-total)
    unassigned = count_draws.binomial(key, size, (p_leave, jnp.exp(-total)))
    log_mass = sum_xlogy(unassigned, p_leave) - jnp.sum((size - unassigned) * total)
    counts = []
    for k, hazard in enumerate(hazards[:-1]):
        tail = jnp.where(tail_sums[k] > 0, tail_sums[k], 1)
        p_exit, p_later = hazard / tail, tail_sums[k + 1] / tail
        counts.append(count_draws.binomial(beside(key, 1 + k), unassigned, (p_exit, p_later)))
        unassigned -= counts[-1]
        log_mass += sum_xlogy(counts[-1], p_exit) + sum_xlogy(unassigned, p_later)
    return [*counts, unassigned], log_mass


def _shares(hazards: Array) -> Array:
    """Each hazard over their sum along the last axis, or 0 where all are 0."""
    total = hazards.sum(-1, keepdims=True)
    return hazards / jnp.where(total > 0, total, 1)


def _summed_to(count: Array, shape: tuple[int, ...]) -> Array:
    """The arrivals at a target of this shape. Any axis of origins is the last but one."""
    return count if count.shape == shape else count.sum(-2) if shape else count.sum()


@final
class Flows(Evolution):
    """The law of the state after one sub-step."""

    x: PyTree
    dt: Scalar
    rates: list[tuple[Flow, Array]]
    """Each has the shape of its source, with one more axis if there are several destinations."""
    counters: dict[str, list[Flow]]
    noise: list[tuple[Flow, Array]]
    shared_noise: Sequence[tuple[list[Flow], Array]] = ()

    def _hazards(self, key: PRNGKeyArray) -> dict[Flow, Array]:
        hazards = {flow: rate * self.dt for flow, rate in self.rates}
        own = [([flow], jnp.broadcast_to(sigma, hazards[flow].shape)) for flow, sigma in self.noise]
        for index, (flows, sigma) in enumerate([*own, *self.shared_noise]):
            factor = _gamma_noise(derive(key, Stream.MIXING, index), sigma, self.dt)
            hazards |= {flow: hazards[flow] * factor for flow in flows}
        return hazards

    def _compartments(self) -> list[str]:
        return [end.name for flow, _ in self.rates for end in ends_of(flow, self.x) if end]

    def _competing(self, hazards: dict[Flow, Array], name: str) -> dict[Flow, tuple[End, Array]]:
        """The exits of a compartment: the source of each, and its hazard for every entry."""
        exits = {}
        for flow, hazard in hazards.items():
            if (source := ends_of(flow, self.x)[0]) and source.name == name:
                total = hazard if hazard.shape == source.shape else hazard.sum(-1)
                exits[flow] = source, source.padded(total)
        return exits

    def _after(self, moved: dict[Flow, Array]) -> dict[str, Array]:
        """The counters and the compartments, after so many have taken each flow."""
        before = entries(self.x, NAME)
        changes = [
            (name, moved[flow] if before[name].ndim else moved[flow].sum())
            for name, flows in self.counters.items()
            for flow in flows
        ]
        for flow, count in moved.items():
            source, target = ends_of(flow, self.x)
            if source:
                departures = count if count.shape == source.shape else count.sum(-1)
                changes.append((source.name, -source.padded(departures)))
            if target:
                changes.append((target.name, target.padded(_summed_to(count, target.shape))))
        after: dict[str, Array] = {}
        for name, count in changes:
            old = after.get(name, before[name])
            after[name] = old + (count.astype(old.dtype) if count.dtype.kind == "i" else count)
        return after

    def explain(self, key: PRNGKeyArray) -> str | None:
        noises = [*self.noise, *((flows[0], sigma) for flows, sigma in self.shared_noise)]
        faults = [
            count_fault(self.x, self._compartments(), "Let `initial` give counts of 0 or more."),
            *(rate_fault(f"The flow {flow}", rate) for flow, rate in self.rates),
            *(rate_fault(f"The noise on the flow {flow}", sigma) for flow, sigma in noises),
        ]
        overflow = "A count is too large for its integers. Scale the model down, or use float64."
        return next(filter(None, faults), overflow)

    @seamless
    def draw(self, key: PRNGKeyArray) -> Draw:
        require_counts(self.counters, self.x, f"{NAME}'s `counters`")
        require_counts(self._compartments(), self.x, NAME)
        before, hazards = entries(self.x, NAME), self._hazards(key)
        limits = {flow: np.inf if flow[0] else count_draws.largest_count() for flow in hazards}
        usable = {flow: is_rate(value) & (value <= limits[flow]) for flow, value in hazards.items()}
        hazards = {flow: jnp.where(usable[flow], value, 0) for flow, value in hazards.items()}

        # Draw how many take each flow. The exits of one compartment are drawn together.
        moved, log_choices = {}, jnp.zeros(())
        for flow, hazard in hazards.items():
            # `beside` gives each flow its own key without the cost of a hash.
            source, flow_key = ends_of(flow, self.x)[0], beside(key, len(moved))
            if source is None:
                moved[flow] = count_draws.poisson(flow_key, hazard)
                log_choices += sum_xlogy(moved[flow], hazard) - jnp.sum(hazard)
            elif flow not in moved:
                exits = self._competing(hazards, source.name)
                size = jnp.maximum(before[source.name], 0)
                counts, log_mass = _exits(flow_key, size, [total for _, total in exits.values()])
                for (other, (end, _)), count in zip(exits.items(), counts, strict=True):
                    moved[other] = end.part_of(count)
                log_choices += log_mass

        # Split among their destinations those who take a flow that has several.
        for place, (flow, hazard) in enumerate(hazards.items()):
            if moved[flow].shape != hazard.shape:
                shares, split_key = _shares(hazard), derive(key, Stream.PART, place)
                moved[flow] = count_draws.multinomial(split_key, moved[flow], shares)
                log_choices += sum_xlogy(moved[flow], shares)

        # A count that overflows comes out negative.
        after = self._after(moved)
        counts = [state[name] >= 0 for state in (before, after) for name in after]
        valid = lax.stop_gradient(all_of([*usable.values(), *counts]))
        return Draw(replaced(self.x, after), valid, log_choices)

    @seamless
    def skeleton(self) -> PyTree:
        """The state after each flow has carried its expected number, with no noise on the rates."""
        before, moved = entries(self.x, NAME), {}
        hazards = {flow: jnp.where(rate < 0, jnp.nan, rate) * self.dt for flow, rate in self.rates}
        for flow, hazard in hazards.items():
            moved[flow] = hazard
            if source := ends_of(flow, self.x)[0]:
                total = sum(one for _, one in self._competing(hazards, source.name).values())
                total = jnp.maximum(total, 1e-12)
                # n p_k is H_k times this. The margin keeps rounding from taking more than n.
                p_leave = jnp.minimum(-jnp.expm1(-total), 1 - 8 * jnp.finfo(total.dtype).eps)
                factor = source.part_of(before[source.name] * (p_leave / total))
                moved[flow] *= factor if factor.shape == hazard.shape else factor[..., None]
        return replaced(self.x, self._after(moved))
