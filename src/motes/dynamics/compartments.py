"""The Euler-multinomial scheme for compartment models (Bretó et al. 2009).

A compartment holds n individuals, and its exit k has the rate r_k for each. In a sub-step dt:

    e_k ~ Gamma(shape dt / sigma_k^2, mean 1), or e_k = 1 for a flow without noise
    H_k = r_k e_k dt,    H = sum_k H_k
    (n_1, ..., n_K, n_stay) ~ Multinomial(n; p_1, ..., p_K, exp(-H)),    p_k = (1 - exp(-H)) H_k / H

A flow with no source brings Poisson(H_k) individuals. All flows are drawn from the counts at the
start of the sub-step. The multinomial is drawn as a binomial for the number that leave, and then a
binomial for each exit but the last. The log-probability of the counts is returned with them, for
the score-function part of a gradient.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.timeline import Step
from motes.distributions import count_draws, gamma_draws
from motes.distributions.base import Distribution, Draw, Scalar, all_of, as_float
from motes.distributions.marks import seamless
from motes.dynamics.base import (
    Evolution,
    count_fault,
    entries,
    is_rate,
    rate_fault,
    replaced,
    require_counts,
    sum_xlogy,
)
from motes.dynamics.stepping import Stepped
from motes.numerics.keys import Stream, beside, derive

Flow = tuple[str | None, str | None]
_NAME = "EulerMultinomial"
_EXAMPLE = '{("S", "I"): beta * x["I"] / population, ("I", "R"): gamma}'
# Gamma noise with a larger shape than this rounds to 1, in either precision.
_LARGEST_SHAPE = 1e30


@final
class EulerMultinomial(Stepped):
    """Flows between compartments, at rates held for each sub-step (Bretó et al. 2009).

    An individual leaves with chance 1 - exp(-dt * the sum of its rates), by an exit chosen in
    proportion to them, and moves at most once in a sub-step. Counts are integers, and are conserved
    exactly. Gradients take the score of the counts, and pass through the noise. The other arguments
    are those of `SubSteps`.

    Args:
        rates: `rates(x, step)` returns a dict from `(source, target)` to the rate for each
            individual in the source. A target of None is death. A source of None is birth or
            import. Its number is Poisson, and its rate is for each entry of the target, and not
            for each individual: 1,000 into an array of five entries brings 5,000.
        x: A dict or a NamedTuple. A compartment may be an array, as of ages or places.
        counters: From the name of an entry of the state to a flow, or a list of them. It holds how
            many have taken those since the row before.
        noise: From a flow to the intensity sigma of gamma white noise on its rate, which is
            multiplied by a draw with mean 1 and variance sigma^2 / dt.
    """

    rates: Callable[[PyTree, Step], Mapping[Flow, ArrayLike]]
    counters: dict[str, list[Flow]]
    noise: list[tuple[Flow, Array]]

    def __init__(
        self,
        rates: Callable[[PyTree, Step], Mapping[Flow, ArrayLike]],
        x: PyTree,
        step: Step,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        counters: Mapping[str, Flow | list[Flow]] | None = None,
        noise: Mapping[Flow, ArrayLike] | None = None,
    ) -> None:
        self.rates = options.function(rates, "rates", "x", "step")
        counters = options.instance(counters or {}, Mapping, "counters", '{"cases": ("S", "I")}')
        noise = options.instance(noise or {}, Mapping, "noise", '{("S", "I"): 0.1}')
        self.counters = {name: _as_list(flows) for name, flows in counters.items()}
        self.noise = [(flow, as_float(sigma)) for flow, sigma in noise.items()]
        require_counts(self.counters, x, f"{_NAME}'s `counters`")
        self._set_sub_steps(x, step, step_size, num_steps, self.counters)

    def sub_law(self, x: PyTree, step: Step) -> Distribution:
        rates = self.rates(x, step)
        if not isinstance(rates, Mapping) or not all(map(_is_flow, rates)):
            raise TypeError(f"`rates` must return a dict from pairs of names, as in {_EXAMPLE}.")
        compartments = [name for flow in rates for name in flow if name is not None]
        require_counts(compartments, x, _NAME)
        if loops := [flow for flow in rates if flow[0] == flow[1]]:
            raise ValueError(
                f"The flow {loops[0]} ends where it begins, so nothing would move. For births give "
                f"(None, {loops[0][0]!r}), and for ageing or movement give each group a name."
            )
        if both := self.counters.keys() & compartments:
            raise ValueError(
                f"{both.pop()!r} is both a compartment and a counter, which is emptied at each "
                "row. Give the counter an entry of its own in the state."
            )
        for flow in [*itertools.chain(*self.counters.values()), *dict(self.noise)]:
            if flow not in rates:
                raise ValueError(
                    f"`counters` or `noise` names {flow!r}, but the flows are {list(rates)}."
                )
        shaped = [(flow, _shaped(flow, rate, entries(x, _NAME))) for flow, rate in rates.items()]
        return _Flows(x, step.dt, shaped, self.counters, self.noise)


def _is_flow(flow: Any) -> bool:
    is_pair = isinstance(flow, tuple) and len(flow) == 2 and flow != (None, None)
    return is_pair and all(isinstance(name, str | None) for name in flow)


def _as_list(flows: Any) -> list[Flow]:
    listed: Any = [flows] if _is_flow(flows) or isinstance(flows, str) else flows
    return list(listed)


def _shaped(flow: Flow, rate: ArrayLike, x: dict[str, Array]) -> Array:
    rate, shapes = as_float(rate), [x[name].shape for name in flow if name is not None]
    if shapes[0] != shapes[-1] or rate.shape not in ((), shapes[0]):
        raise ValueError(
            f"The flow {flow} joins compartments of shapes {shapes}, at a rate of shape "
            f"{rate.shape}. Give all the same shape, or a scalar rate."
        )
    return jnp.broadcast_to(rate, shapes[0])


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


@final
class _Flows(Evolution):
    """The law of the state after one sub-step."""

    x: PyTree
    dt: Scalar
    rates: list[tuple[Flow, Array]]
    counters: dict[str, list[Flow]]
    noise: list[tuple[Flow, Array]]

    def _hazards(self, key: PRNGKeyArray) -> dict[Flow, Array]:
        hazards = {flow: rate * self.dt for flow, rate in self.rates}
        for index, (flow, sigma) in enumerate(self.noise):
            sigma = jnp.broadcast_to(sigma, hazards[flow].shape)
            hazards[flow] *= _gamma_noise(derive(key, Stream.MIXING, index), sigma, self.dt)
        return hazards

    def explain(self, key: PRNGKeyArray) -> str | None:
        names = [name for flow, _ in self.rates for name in flow if name is not None]
        faults = [
            count_fault(self.x, names, "Let `initial` give counts of 0 or more."),
            *(rate_fault(f"The flow {flow}", rate) for flow, rate in self.rates),
            *(rate_fault(f"The noise on the flow {flow}", sigma) for flow, sigma in self.noise),
        ]
        overflow = "A count is too large for its integers. Scale the model down, or use float64."
        return next(filter(None, faults), overflow)

    @seamless
    def draw(self, key: PRNGKeyArray) -> Draw:
        before, hazards = entries(self.x, _NAME), self._hazards(key)
        limits = {flow: np.inf if flow[0] else count_draws.largest_count() for flow in hazards}
        usable = {flow: is_rate(value) & (value <= limits[flow]) for flow, value in hazards.items()}
        hazards = {flow: jnp.where(usable[flow], value, 0) for flow, value in hazards.items()}

        # Draw how many take each flow. The exits of one compartment are drawn together.
        moved, log_choices = {}, jnp.zeros(())
        for flow, hazard in hazards.items():
            # `beside` gives each flow its own key without the cost of a hash.
            source, flow_key = flow[0], beside(key, len(moved))
            if source is None:
                moved[flow] = count_draws.poisson(flow_key, hazard)
                log_choices += sum_xlogy(moved[flow], hazard) - jnp.sum(hazard)
            elif flow not in moved:
                competing = [other for other in hazards if other[0] == source]
                size = jnp.maximum(before[source], 0)
                counts, log_mass = _exits(flow_key, size, [hazards[other] for other in competing])
                moved.update(zip(competing, counts, strict=True))
                log_choices += log_mass

        # Update the counters and the compartments.
        changes = [(name, moved[flow]) for name, flows in self.counters.items() for flow in flows]
        for (source, target), count in moved.items():
            changes += [(source, -count), (target, count)]
        after: dict[str, Array] = {}
        for name, count in changes:
            if name is not None:
                old = after.get(name, before[name])
                after[name] = old + (count if old.ndim else count.sum()).astype(old.dtype)
        # A count that overflows comes out negative.
        counts = [state[name] >= 0 for state in (before, after) for name in after]
        valid = lax.stop_gradient(all_of([*usable.values(), *counts]))
        return Draw(replaced(self.x, after), valid, log_choices)
