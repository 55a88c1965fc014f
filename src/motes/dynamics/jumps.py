"""Exact simulation of a reaction network by the direct method (Gillespie 1977).

With a_j(x) the rate of reaction j, v_j its change to the state, and a(x) = sum_j a_j(x), repeat
until the next event would fall after the end of the time step:

    tau ~ Exponential(a(x))
    j   ~ Categorical(a_j(x) / a(x))
    x  <- x + v_j

The path's log-density is returned with it, for the score-function gradient. Each event adds
log a_j(x) - a(x) tau, and the time s after the last event adds -a(x) s. The waiting times are taken
off the time that remains by compensated summation, so that short ones are not lost to rounding.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.timeline import Step
from motes.distributions.base import Draw, Scalar, all_of, as_float
from motes.dynamics.base import (
    Evolution,
    checked_step,
    count_fault,
    entries,
    is_rate,
    rate_fault,
    replaced,
    require_counts,
    require_names,
    sum_xlogy,
    zeroed,
)
from motes.dynamics.looping import repeat
from motes.dynamics.ode import ODE
from motes.numerics import draws
from motes.numerics.keys import Stream, as_key, derive, hash_words

Changes = Mapping[str, ArrayLike]
Reactions = Callable[[PyTree], Sequence[tuple[ArrayLike, Changes]]]
_EXAMPLE = '[(beta * x["S"] * x["I"], {"S": -1, "I": 1}), (gamma * x["I"], {"I": -1})]'


class _Path(NamedTuple):
    """The state of the loop over events."""

    drawn: Draw
    left: Scalar
    """The time that remains."""
    lost: Scalar
    """The compensation term: elapsed time that rounding has kept from being subtracted."""
    is_over: Bool[Array, ""]


@final
class Gillespie(Evolution):
    """The state of a Markov jump process after `step.dt`, with no approximation (Gillespie 1977).

    Particles advance together, so each costs as many events as the busiest near it. Gradients
    take the score of the whole path. For rates that change with time, use it within `SubSteps`.

    Args:
        reactions: `reactions(x)` returns a list of pairs: a reaction's total rate, and a dict of
            the whole numbers that it adds to entries of the state.
        x: A dict or a NamedTuple. The entries that change are integers, and may not go negative.
        step: The one that `transition` was given.
        reset: Names of entries that start from 0 after each row, observed or not.
        max_events: A path that needs more in one step is a `motes.ModelError`.
    """

    reactions: Reactions
    x: PyTree
    dt: Scalar
    max_events: int

    def __init__(
        self,
        reactions: Reactions,
        x: PyTree,
        step: Step,
        *,
        reset: str | Iterable[str] = (),
        max_events: int = 100_000,
    ) -> None:
        self.reactions = options.function(reactions, "reactions", "x")
        self.dt = checked_step(step, "Gillespie").dt
        self.x = jax.tree.map(jnp.asarray, zeroed(x, reset))
        self.max_events = min(options.whole_number(max_events, "max_events"), 2**31 - 2)

    def _network(self, x: PyTree) -> tuple[list[Array], list[dict[str, Array]]]:
        pairs = self.reactions(x)
        if not (isinstance(pairs, Sequence) and pairs and all(map(_is_reaction, pairs))):
            raise TypeError(
                f"`reactions` must return a list of scalar rates with changes, as in {_EXAMPLE}."
            )
        changes = [{name: jnp.asarray(n) for name, n in change.items()} for _, change in pairs]
        require_names(itertools.chain(*changes), x, "Gillespie")
        known = entries(x, "Gillespie")
        for name, amount in itertools.chain(*map(dict.items, changes)):
            if amount.dtype.kind not in "iu" or amount.shape not in ((), known[name].shape):
                raise TypeError(
                    f"A reaction changes {name!r} by {amount.dtype}{list(amount.shape)}. Give "
                    "integers, as in 1 and not 1.0, in the shape of that entry."
                )
        return [as_float(rate).astype(float) for rate, _ in pairs], changes

    def skeleton(self) -> PyTree:
        """The solution of the rate equations, dx / dt = sum_j a_j(x) v_j (Kurtz 1970)."""
        known = entries(self.x, "Gillespie")

        def field(counts: dict[str, Array], step: Step) -> PyTree:
            pairs = list(zip(*self._network(replaced(self.x, counts)), strict=True))
            return {name: sum(a * v.get(name, 0) for a, v in pairs) for name in counts}

        counts = {name: known[name] for name in itertools.chain(*self._network(self.x)[1])}
        solved = ODE(field, counts, Step(jnp.int32(0), self.dt, self.dt, None)).value
        # A count that has died out may come out just below 0.
        return replaced(self.x, {name: jnp.maximum(count, 0) for name, count in solved.items()})

    def explain(self, key: PRNGKeyArray) -> str | None:
        # A path ends at its first fault.
        rates, changes = self._network(x := self.draw(key).value)
        remedy = "Give each reaction that takes from it a rate of 0 when it is empty."
        faults = [
            count_fault(x, itertools.chain(*changes), remedy),
            *(rate_fault(f"Reaction {place}, from 0,", rate) for place, rate in enumerate(rates)),
        ]
        return next(filter(None, faults), None)

    def draw(self, key: PRNGKeyArray) -> Draw:
        seeds = draws.words(derive(as_key(key), Stream.SUB_STEP))
        names = sorted(set(itertools.chain(*self._network(self.x)[1])))
        require_counts(names, self.x, "Gillespie")

        def has_counts(x: PyTree) -> Array:
            return all_of(entries(x, "Gillespie")[name] >= 0 for name in names)

        def next_event(index: Array, old: _Path) -> _Path:
            x = old.drawn.value
            rates, changes = self._network(x)
            # Summed from the last, so that `fine_uniform` resolves a rare reaction listed there.
            tail_sums = list(itertools.accumulate(reversed(rates)))[::-1]
            total = tail_sums[0]
            usable = lax.stop_gradient(all_of(map(is_rate, [*rates, total])))
            sums, dtype = lax.stop_gradient(tail_sums), total.dtype

            # Draw the waiting time and the reaction.
            wait = draws.exponential(seeds, index, dtype) / sums[0]
            left, lost = lax.stop_gradient((old.left, old.lost))
            fires = usable & (sums[0] > 0) & (wait + lost < left)
            u = draws.fine_uniform(hash_words(seeds, 1, index), dtype) * (1 - 2.0**-23)
            reached = [fires & (u * sums[0] < tail) for tail in sums] + [np.False_]
            chosen = [here & ~beyond for here, beyond in itertools.pairwise(reached)]

            # Apply the reaction.
            after = {name: entries(x, "Gillespie")[name] for name in names}
            for is_chosen, change in zip(chosen, changes, strict=True):
                for name, amount in change.items():
                    after[name] += jnp.where(is_chosen, amount, 0).astype(after[name].dtype)
            x, is_cut_short = replaced(x, after), fires & (index >= self.max_events)
            valid = usable & has_counts(x) & ~is_cut_short

            # Add to the path's log-density, and advance the clock.
            taken = jnp.where(fires, wait, 0)
            rate = sum(jnp.where(fired, rate, 0) for fired, rate in zip(chosen, rates, strict=True))
            holding_time = jnp.where(fires, wait, old.left - lost)
            log_mass = sum_xlogy(fires, jnp.asarray(rate)) - total * holding_time
            drawn = Draw(x, valid, old.drawn.log_choices + log_mass, is_cut_short)
            used = taken + lost
            return _Path(drawn, old.left - used, used - (left - (left - used)), ~(fires & valid))

        valid = has_counts(self.x) & is_rate(lax.stop_gradient(self.dt))
        start = Draw(self.x, valid, jnp.zeros(()), jnp.array(False))
        first = _Path(start, self.dt, jnp.zeros_like(self.dt), ~valid)
        return repeat(lambda _, path: ~path.is_over, next_event, first).drawn


def _is_reaction(item: object) -> bool:
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    return isinstance(item[1], Mapping) and jnp.ndim(item[0]) == 0
