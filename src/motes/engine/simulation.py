"""Simulation of one path from a model: x_t ~ f(. | x_{t-1}), then y_t ~ g(. | x_t)."""

import dataclasses
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.data import Data, as_data, replaced
from motes.core.model import Model
from motes.core.options import whole_number
from motes.core.parameters import checked
from motes.core.results import Result, tree_columns
from motes.core.timeline import Row, Timeline
from motes.core.verbs import entry_point
from motes.distributions import Dirac
from motes.distributions.base import Draw
from motes.engine.causes import cause_of
from motes.engine.rounding import warn_of_rounding
from motes.engine.scan import over_rows
from motes.engine.status import Fault, Status, fault_if, raise_or_warn
from motes.numerics.keys import Stream, as_key, derive
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import masked_stop_gradient, select

_MEMORY_REMEDY = "Ask for fewer steps in `length_or_data`."


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """A path, with one row for each observation."""

    states: PyTree
    observations: PyTree
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.status.kind) > 0

    def _headline(self) -> str:
        return "Simulation" if self.status.ok else f"Simulation: {self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        return tree_columns("state", self.states) | tree_columns("observation", self.observations)


@entry_point
def simulate(model: Model, length_or_data: Any, *, key: PRNGKeyArray) -> Simulation:
    """Draw states and observations from a model, all three of whose laws need a sampler.

    Give the number of steps, or data whose times and inputs to use; its observations are ignored.
    Costs O(T), and is differentiable through continuous draws.
    """
    model, key = checked(model), as_key(key)
    data = blank_or_given(length_or_data)
    timeline = Timeline(replaced(data, columns=()))
    warn_of_rounding(model, timeline, observes=False)
    result = simulated(model, timeline, key)

    def parents(position: int) -> PyTree:
        if position:
            return jax.tree.map(lambda leaf: leaf[position - 1 : position], result.states)
        return jax.tree.map(lambda leaf: leaf[None], _draw_initial(model, timeline, key).value)

    raise_or_warn(result.status, model, cause_of(result.status, model, timeline, parents))
    return result.labelled(data.labels)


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
