"""Simulation from a model: x_t ~ f(. | x_{t-1}), then y_t ~ g(. | x_t)."""

import dataclasses
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.data import Data, as_data, replaced
from motes.core.model import Model
from motes.core.options import whole_number
from motes.core.parameters import checked
from motes.core.results import USUAL_LEVELS, Result, by_level, columns_of
from motes.core.timeline import Row, Timeline
from motes.core.verbs import entry_point
from motes.distributions import Dirac
from motes.distributions.base import Draw
from motes.engine.causes import cause_of
from motes.engine.rounding import warn_of_rounding
from motes.engine.scan import over_rows
from motes.engine.status import Fault, Status, fault_if, raise_or_warn
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, masked_stop_gradient, select

_MEMORY_REMEDY = "Ask for fewer steps in `length_or_data`."


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """A path, with one row for each observation. Many paths have the path as their first axis."""

    states: PyTree
    observations: PyTree
    status: Status
    num_samples: int | None = dataclasses.field(default=None, metadata={"static": True})
    """How many paths there are, if `simulate` was asked for many."""

    def _is_batched(self) -> bool:
        return np.ndim(self.status.kind) > 0

    def _headline(self) -> str:
        title = f"Simulation of {self.num_samples:,} paths" if self.num_samples else "Simulation"
        return title if self.status.ok else f"{title}: {self.status.message}"

    def _summary(self, name: str, tree: PyTree) -> dict[str, PyTree]:
        if self.num_samples is None:
            return {name: tree}
        quantiles = jax.tree.map(
            lambda x: np.quantile(
                np.asarray(x, float), USUAL_LEVELS, 0, method="inverted_cdf"
            ).swapaxes(0, 1),
            tree,
        )
        return by_level(f"{name} ", quantiles, USUAL_LEVELS)

    def _observed(self) -> dict[str, PyTree]:
        return self._summary("observation", self.observations)

    def _columns(self) -> dict[str, np.ndarray]:
        return columns_of(self._summary("state", self.states) | self._observed())


@entry_point
def simulate(
    model: Model, length_or_data: Any, *, key: PRNGKeyArray, num_samples: int | None = None
) -> Simulation:
    """Draw states and observations from a model, all three of whose laws need a sampler.

    It costs O(T) for a path, and is differentiable through continuous draws.

    Args:
        model: The state-space model.
        length_or_data: The number of steps; or data whose times and inputs to use, and whose
            observations are ignored.
        key: For the draws.
        num_samples: Draw this many independent paths, along a new first axis. They print, and
            convert to a frame, as quantiles by row.
    """
    model, key = checked(model), as_key(key)
    data = blank_or_given(length_or_data)
    timeline = Timeline(replaced(data, columns=()))
    warn_of_rounding(model, timeline, observes=False)
    if num_samples is None:
        result = path = simulated(model, timeline, key)
    else:
        result, key = _many(model, timeline, key, whole_number(num_samples, "num_samples"))
        path = simulated(model, timeline, key) if concrete(result.status.kind) else result

    def parents(position: int) -> PyTree:
        if position:
            return jax.tree.map(lambda leaf: leaf[position - 1 : position], path.states)
        return jax.tree.map(lambda leaf: leaf[None], _draw_initial(model, timeline, key).value)

    raise_or_warn(result.status, model, cause_of(result.status, model, timeline, parents))
    return result.labelled(data.labels)


def first_failed(statuses: Status) -> Int32[Array, ""]:
    """Which of a batch of paths failed soonest, or 0 if none did."""
    return jnp.argmin(jnp.where(statuses.ok, 2**31 - 1, statuses.step))


@filter_jit
def _many(
    model: Model, timeline: Timeline, key: PRNGKeyArray, count: int
) -> tuple[Simulation, PRNGKeyArray]:
    """The paths, with the status and the key of the one that failed soonest."""
    keys, remedy = (
        per_particle(derive(key, Stream.SIMULATION), count),
        f"Lower `num_samples`. {_MEMORY_REMEDY}",
    )
    size = memory.size_of(jax.eval_shape(lambda: simulated(model, timeline, key)))
    what = f"Simulating {count:,} paths of {timeline.num_rows:,} steps"
    memory.require(2 * count * size, what, remedy, arguments=(model, timeline, key))
    with memory.own_batch(remedy):
        paths = jax.vmap(lambda key: simulated(model, timeline, key))(keys)
    status, key = take((paths.status, keys), first_failed(paths.status))
    return Simulation(paths.states, paths.observations, status, count), key


def blank_or_given(length_or_data: Any) -> Data:
    """The given data, or for a number, data with that many empty rows."""
    if not (np.isscalar(length_or_data) or getattr(length_or_data, "ndim", None) == 0):
        return as_data(length_or_data)
    length = whole_number(length_or_data, "length_or_data")
    memory.require(4 * length, f"Simulating {length:,} steps", _MEMORY_REMEDY, arguments=())
    # Rows with no entries take no memory, so nothing is allocated before a path's size is known.
    return jax.tree.map(lambda _: np.zeros((length, 0), np.float32), Data(np.zeros(1, np.float32)))


def _failed(drawn: Draw) -> Bool[Array, ""]:
    return ~(drawn.valid & laws.is_valid(drawn.value))


def _draw_initial(model: Model, timeline: Timeline, key: PRNGKeyArray) -> Draw:
    template, law = laws.state_template(model, timeline), laws.initial(model, timeline.opening())
    return laws.draw_state(law, derive(derive(key, Stream.SIMULATION), Stream.INITIAL), template)


@filter_jit
def simulated(model: Model, timeline: Timeline, key: PRNGKeyArray) -> Simulation:
    first = _draw_initial(model, timeline, key)
    status = Status.clean().after(fault_if(_failed(first), Fault.INITIAL), 0)
    # Simulation has its own stream of keys. Otherwise a filter that is given the same key would
    # have the true path as its first particle.
    return simulate_from(model, timeline, derive(key, Stream.SIMULATION), first.value, status)


def simulate_from(
    model: Model,
    timeline: Timeline,
    key: PRNGKeyArray,
    first: PyTree,
    status: Status,
    *,
    observes: bool = True,
) -> Simulation:
    """Simulate a path from the state `first`. Observations are drawn only if `observes` is true."""

    def visit(carry: tuple[PyTree, Status], row: Row, _: None) -> tuple[PyTree, PyTree]:
        x, status = carry
        index = row.step.index
        law = laws.transition(*masked_stop_gradient((model, x, row.step), row.moves))
        moved = laws.draw_state(law, derive(key, Stream.STEP, index), first)
        x = select(row.moves, moved.value, x)
        y = Dirac(None).draw(key)
        if observes:
            law = laws.require_sampler(laws.observation(model, x, row.step), "observation")
            y = law.draw(derive(key, Stream.OBSERVATION, index))
        fault = fault_if(_failed(y), Fault.OBSERVATION)
        error_source = fault_if(moved.is_cut_short, Fault.EVENT_LIMIT, Fault.TRANSITION)
        fault = fault_if(row.moves & _failed(moved), error_source, fault)
        return (x, status.after(fault, index)), (x, y.value)

    carry = (first, status)
    row_size = memory.size_of(jax.eval_shape(lambda: visit(carry, timeline.row(0), None)[1]))
    what = f"Simulating {timeline.num_rows:,} steps"
    memory.require(
        row_size * timeline.num_rows, what, _MEMORY_REMEDY, arguments=(model, timeline, key)
    )
    (_, status), (states, observations) = over_rows(visit, carry, timeline)
    return Simulation(states, observations, status)
