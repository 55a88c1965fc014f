"""Compartment models as the user states them. dynamics/flows.py has the law of a sub-step."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from motes.core import options
from motes.core.timeline import Step
from motes.distributions.base import Distribution, as_float
from motes.dynamics.base import entries, require_names
from motes.dynamics.flows import NAME, Flow, Flows, ends_of
from motes.dynamics.stepping import Stepped

_EXAMPLE = '{("S", "I"): beta * x["I"] / population, ("I", "R"): gamma}'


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
            An end may be some entries, so ("S[:-1]", "S[1:]") is ageing. A rate with one more axis
            than its source sends individuals to each place along the target's last axis, so
            ("S", "S") with a matrix by origin and destination is movement. Its diagonal is ignored.
        x: A dict or a NamedTuple. A compartment may be an array, as of ages or places.
        counters: From the name of an entry of the state to a flow, or a list of them. It holds how
            many have taken those since the row before.
        noise: From a flow to the intensity sigma of gamma white noise on its rate, which is
            multiplied by a draw with mean 1 and variance sigma^2 / dt. Each entry has its own.
        shared_noise: The same, from a flow or a tuple of flows that all take one draw. The draw has
            the shape of sigma and is broadcast, so with one number all entries share it.
    """

    rates: Callable[[PyTree, Step], Mapping[Flow, ArrayLike]]
    counters: dict[str, list[Flow]]
    noise: list[tuple[Flow, Array]]
    shared_noise: Sequence[tuple[list[Flow], Array]] = ()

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
        shared_noise: Mapping[Flow | tuple[Flow, ...], ArrayLike] | None = None,
    ) -> None:
        self.rates = options.function(rates, "rates", "x", "step")
        counters = options.instance(counters or {}, Mapping, "counters", '{"cases": ("S", "I")}')
        noise = options.instance(noise or {}, Mapping, "noise", '{("S", "I"): 0.1}')
        self.counters = {name: _as_list(flows) for name, flows in counters.items()}
        self.noise = [(flow, as_float(sigma)) for flow, sigma in noise.items()]
        shared = options.instance(shared_noise or {}, Mapping, "shared_noise", '{("S", "I"): 0.1}')
        self.shared_noise = [(_as_list(flows), as_float(sigma)) for flows, sigma in shared.items()]
        require_names(self.counters, x, f"{NAME}'s `counters`")
        self._set_sub_steps(x, step, step_size, num_steps, self.counters)

    def sub_law(self, x: PyTree, step: Step) -> Distribution:
        rates = self.rates(x, step)
        if not isinstance(rates, Mapping) or not all(map(_is_flow, rates)):
            raise TypeError(f"`rates` must return a dict from pairs of names, as in {_EXAMPLE}.")
        compartments = [end.name for flow in rates for end in ends_of(flow, x) if end]
        shaped = {flow: _shaped(flow, rate, x) for flow, rate in rates.items()}
        if both := self.counters.keys() & compartments:
            raise ValueError(
                f"{both.pop()!r} is both a compartment and a counter, which is emptied at each "
                "row. Give the counter an entry of its own in the state."
            )
        noises = [
            *self.noise,
            *((flow, sigma) for flows, sigma in self.shared_noise for flow in flows),
        ]
        for flow in [*itertools.chain(*self.counters.values()), *dict(noises)]:
            if flow not in rates:
                raise ValueError(
                    f"`counters` or `noise` names {flow!r}, but the flows are {list(rates)}."
                )
        for flow, sigma in noises:
            if not _fits(sigma.shape, shaped[flow].shape):
                raise ValueError(
                    f"The noise on the flow {flow} has shape {sigma.shape}, and its rate has shape "
                    f"{shaped[flow].shape}. Give one number, or a shape that broadcasts to that."
                )
        for name, flows in self.counters.items():
            shape = entries(x, NAME)[name].shape
            for flow in flows:
                if shape and not _fits(shaped[flow].shape, shape):
                    raise ValueError(
                        f"The counter {name!r} has shape {shape}, and the flow {flow} has shape "
                        f"{shaped[flow].shape}. Give it that shape, or make it one number."
                    )
        return Flows(x, step.dt, list(shaped.items()), self.counters, self.noise, self.shared_noise)


def _is_flow(flow: Any) -> bool:
    is_pair = isinstance(flow, tuple) and len(flow) == 2 and flow != (None, None)
    return is_pair and all(isinstance(name, str | None) for name in flow)


def _as_list(flows: Any) -> list[Flow]:
    listed: Any = [flows] if _is_flow(flows) or isinstance(flows, str) else flows
    return list(listed)


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to the other."""
    pairs = zip(reversed(shape), reversed(into), strict=False)
    return len(shape) <= len(into) and all(size in (1, other) for size, other in pairs)


def _shaped(flow: Flow, rate: ArrayLike, x: PyTree) -> Array:
    """The rate for each entry of the source, and for each destination if there are several."""
    rate, (source, target) = as_float(rate), ends_of(flow, x)
    first, last = (shapes := [end.shape for end in (source, target) if end])[0], shapes[-1]
    if source and target and rate.ndim and rate.shape[:-1] == first:
        if source == target and rate.shape[-1:] == last[-1:]:
            return jnp.where(jnp.eye(last[-1], dtype=bool), 0, rate)
        if source != target and last in (rate.shape, (*first[:-1], rate.shape[-1])):
            return rate
    if source == target and source:
        name = source.name
        raise ValueError(
            f"The flow {flow} ends where it begins, so nothing would move. For births give "
            f"(None, {name!r}), for ageing ('{name}[:-1]', '{name}[1:]'), and for movement a "
            "matrix of rates by origin and destination."
        )
    if last not in (first, ()) or rate.shape not in ((), first):
        raise ValueError(
            f"The flow {flow} joins compartments of shapes {shapes}, at a rate of shape "
            f"{rate.shape}. Give all the same shape, or a scalar rate. For several destinations, "
            "give the rate the source's shape and a last axis like the target's."
        )
    return jnp.broadcast_to(rate, first)
