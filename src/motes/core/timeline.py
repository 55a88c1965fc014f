"""The rows of a series as an algorithm meets them, each with its index, time and gap."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from motes.core.data import Data


class Step(eqx.Module):
    """What a model's methods know about where they are."""

    index: Int32[Array, ""]
    """Of the observation that this step leads to, from 0."""
    time: Float[Array, ""]
    """Of that observation. Without times it is the index, counted on from any start."""
    dt: Float[Array, ""]
    """The gap since the time before; 1 without times. With no time before, the gap that follows."""
    inputs: PyTree
    """That row of the covariates."""


class Row(NamedTuple):
    """One row of a series."""

    step: Step
    y: PyTree
    moves: Bool[ArrayLike, ""]
    """Whether a transition leads to it, rather than the initial law holding there."""


class Clock(NamedTuple):
    """How far a run has got, so that another can carry on."""

    steps: Int32[Array, ""]
    time: Float[Array, ""]
    time_error: Float[Array, ""]


def _at(array: Array, position: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(array, position, keepdims=False, allow_negative_indices=False)


class Timeline(eqx.Module):
    """A series, and the clock of the run that it resumes, if any.

    Rows are worked out when they are asked for, so a loop over them holds nothing as long as the
    series but the series itself.
    """

    data: Data
    resumes: Clock | None = None

    @property
    def num_rows(self) -> int:
        """With any padding."""
        return self.data.num_rows

    @property
    def length(self) -> Int32[ArrayLike, ""]:
        """Without padding."""
        return self.num_rows if self.data.length is None else self.data.length

    @property
    def is_padded(self) -> bool:
        return self.data.length is not None

    @property
    def moves_first(self) -> bool:
        """Whether a transition leads to the first row."""
        return self.resumes is not None or self.data.start is not None

    def _before(self) -> Clock:
        """The clock ahead of the first row."""
        data, none = self.data, jnp.zeros(())
        if self.resumes is not None:
            return self.resumes
        if data.start is not None and data.start_error is not None:
            return Clock(jnp.int32(0), data.start, data.start_error)
        return Clock(jnp.int32(0), none - 1, none)

    def _after(self, position: ArrayLike) -> Clock:
        data, before = self.data, self._before()
        count = before.steps + jnp.asarray(position, jnp.int32) + 1
        if data.times is None or data.time_errors is None:
            return Clock(count, before.time + position + 1, before.time_error)
        return Clock(count, _at(data.times, position), _at(data.time_errors, position))

    def _gap(self, position: Array) -> Float[Array, ""]:
        def between(early: Clock, late: Clock) -> Array:
            return (late.time - early.time) + (late.time_error - early.time_error)

        if self.data.times is None:
            return jnp.ones(())
        later = jnp.maximum(position, 1)
        gap = between(self._after(later - 1), self._after(later))
        if self.moves_first:
            return jnp.where(position == 0, between(self._before(), self._after(0)), gap)
        return jnp.where(self.length == 1, 1, gap)

    def row(self, position: ArrayLike) -> Row:
        """The row at this position of the series."""
        position = jnp.asarray(position, jnp.int32)
        clock = self._after(position)
        y, inputs = jax.tree.map(
            lambda leaf: _at(leaf, position), (self.data.observations, self.data.inputs)
        )
        step = Step(clock.steps - 1, clock.time, self._gap(position), inputs)
        return Row(step, y, self.moves_first or position > 0)

    def opening(self) -> Step:
        """The step that the initial law is given: the first row's, at the start if there is one."""
        step = self.row(0).step
        time = step.time if self.data.start is None else self.data.start
        return Step(step.index, time, step.dt, step.inputs)

    def end(self) -> Clock:
        """The clock after the last row."""
        return self._after(self.length - 1)
