"""The rows of a series as an algorithm meets them, each with its index, time and gap."""

import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from motes.core.data import Data
from motes.numerics.double_word import two_sum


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
    time_error: Any = 0.0
    """What rounding took from `time`. It is 0 or nearly so in float64."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "time":
            _readers[id(value)] = self
        return value


# Covariates are called with `step.time` alone, and find its error by way of the step that gave it.
_readers: "weakref.WeakValueDictionary[int, Step]" = weakref.WeakValueDictionary()


def error_of(time: Any) -> Any:
    """The `time_error` of the step whose `time` is this very array, if there is one."""
    step = _readers.get(id(time))
    return step.time_error if step is not None and step.time is time else None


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
    time_residual: Float[Array, ""]

    def later(self, steps: ArrayLike, gap: ArrayLike) -> "Clock":
        """The clock after so many more steps, which take this long in all."""
        error, residual = two_sum(self.time_error, gap)
        time, error = two_sum(self.time, error)
        return Clock(self.steps + steps, time, error, self.time_residual + residual)

    def since(self, earlier: "Clock") -> Float[Array, ""]:
        # In this order, times that are close leave differences that are exact.
        gap = ((self.time - earlier.time) + self.time_error) - earlier.time_error
        return gap + (self.time_residual - earlier.time_residual)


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
        if data.start is None:
            return Clock(jnp.int32(0), none - 1, none, none)
        words: Any = data.start, data.start_error, data.start_residual
        return Clock(jnp.int32(0), *words)

    def _after(self, position: ArrayLike) -> Clock:
        data, before, count = self.data, self._before(), jnp.asarray(position, jnp.int32) + 1
        if data.times is not None:
            words: Any = data.times, data.time_errors, data.time_residuals
            return Clock(before.steps + count, *(_at(word, position) for word in words))
        if self.moves_first:
            return before.later(count, count.astype(before.time.dtype))
        return before._replace(steps=count, time=before.time + count.astype(before.time.dtype))

    def _gap(self, position: Array) -> Float[Array, ""]:
        if self.data.times is None:
            return jnp.ones(())
        later = jnp.maximum(position, 1)
        gap = self._after(later).since(self._after(later - 1))
        if self.moves_first:
            return jnp.where(position == 0, self._after(0).since(self._before()), gap)
        return jnp.where(self.length == 1, 1, gap)

    def row(self, position: ArrayLike) -> Row:
        """The row at this position of the series."""
        position = jnp.asarray(position, jnp.int32)
        clock = self._after(position)
        y, inputs = jax.tree.map(
            lambda leaf: _at(leaf, position), (self.data.observations, self.data.inputs)
        )
        step = Step(clock.steps - 1, clock.time, self._gap(position), inputs, clock.time_error)
        return Row(step, y, self.moves_first or position > 0)

    def opening(self) -> Step:
        """The step that the initial law is given: the first row's, at the start if there is one."""
        step = self.row(0).step
        if self.data.start is None or self.data.start_error is None:
            return step
        return Step(step.index, self.data.start, step.dt, step.inputs, self.data.start_error)

    def end(self) -> Clock:
        """The clock after the last row."""
        return self._after(self.length - 1)
