"""Any simulator, run in short steps across the gap between two observations."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.exact_time import rounded, with_exact_time
from motes.core.timeline import Step
from motes.distributions import Dirac
from motes.distributions.adapters import adopt
from motes.distributions.base import Distribution, Draw
from motes.dynamics.base import Evolution, checked_step, zeroed
from motes.dynamics.looping import repeat
from motes.dynamics.skeletons import skeleton_of
from motes.numerics.double_word import two_sum
from motes.numerics.keys import Stream, as_key, derive, offset

# A gap may exceed a whole number of sub-steps by this fraction, and by its times' rounding.
_SLACK = 1e-5
_MOST_STEPS = 2**24


def step_within(outer: Step, remaining: Array, dt: Array) -> Step:
    """The `Step` at a time that lies `remaining` before the end of the gap."""
    from_end = outer.time_error - remaining
    time = two_sum(outer.time, from_end).high
    error = lax.stop_gradient((rounded(outer.time) - rounded(time)) + from_end)
    return Step(outer.index, time, dt, outer.inputs, error)


def at_exact_time(fn: Callable[[Step], PyTree], step: Step) -> PyTree:
    """`fn(step)`, in which arithmetic on `step.time` keeps its rounding error."""

    def timed(time: Array, dt: Array) -> PyTree:
        return fn(dataclasses.replace(step, time=time, dt=dt))

    return with_exact_time(timed, step.time, step.time_error, step.dt)


class Stepped(Evolution):
    """A transition made of equal sub-steps, each drawn from the law that `sub_law` gives."""

    x: PyTree
    step: Step
    step_size: float | Array | None
    num_steps: int | None

    def _set_sub_steps(
        self, x: PyTree, step: Any, step_size: Any, num_steps: Any, reset: Any
    ) -> None:
        name = type(self).__name__
        if (step_size is None) == (num_steps is None):
            raise TypeError(
                f"{name} takes exactly one of `step_size`, the longest sub-step, and `num_steps`."
            )
        if step_size is not None and not isinstance(step_size, jax.Array):
            step_size = options.number(step_size, "step_size", "a positive time", low=1e-30)
        self.step, self.step_size = checked_step(step, name), step_size
        self.num_steps = None if num_steps is None else options.whole_number(num_steps, "num_steps")
        self.x = jax.tree.map(jnp.asarray, zeroed(x, reset))

    @abc.abstractmethod
    def sub_law(self, x: PyTree, step: Step) -> Distribution:
        """The law of the state after this sub-step."""

    def _count(self) -> tuple[Int32[Array, ""], Array]:
        """How many sub-steps, and whether the gap can be crossed at all."""
        time, dt, size = lax.stop_gradient((rounded(self.step.time), self.step.dt, self.step_size))
        if size is None:
            return jnp.int32(self.num_steps), dt >= 0
        rounding = jnp.minimum(jnp.finfo(time.dtype).eps * jnp.abs(time) / size, 0.25)
        # A series with no times has gaps of exactly 1, and then the compiler can know the count.
        rounding = jnp.where(dt == 1, 0, rounding)
        count = jnp.maximum(jnp.ceil(dt / size * (1 - _SLACK) - rounding), dt > 0)
        possible = (dt >= 0) & (size > 0) & (count <= _MOST_STEPS)
        return jnp.where(possible, count, 0).astype(jnp.int32), possible

    def _sub_step(self, index: Array | int, count: Array) -> Step:
        """The `Step` of one sub-step, whose start is measured back from the end of the gap."""
        dt = self.step.dt / jnp.maximum(count, 1)
        return step_within(self.step, (count - index).astype(dt.dtype) * dt, dt)

    def skeleton(self) -> PyTree:
        def without_noise(x: PyTree, step: Step) -> Distribution:
            return Dirac(skeleton_of(self.sub_law(x, step)))

        sizes: Any = dict(step_size=self.step_size, num_steps=self.num_steps)
        return SubSteps(without_noise, self.x, self.step, **sizes).sample(jax.random.key(0))

    def template(self) -> PyTree:
        step = self._sub_step(0, jnp.int32(1))

        def after(x: PyTree) -> PyTree:
            law = self.sub_law(x, step)
            if not law.has_sampler():
                raise TypeError("A sub-step must be sampled. Return a Simulator, not a Density.")
            return law.draw(jax.random.key(0)).value

        # An integer may turn into a float, and that may turn another in the next sub-step.
        x, dtypes = self.x, None
        while dtypes != (dtypes := jax.tree.map(lambda leaf: leaf.dtype, x)):
            new = jax.eval_shape(after, x)
            if laws.describe(new) != laws.describe(x):
                raise ValueError(
                    f"A sub-step turns a state like {laws.describe(x)} into {laws.describe(new)}. "
                    "Give both the same structure and shapes."
                )
            x = jax.tree.map(
                lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.result_type(a, b)), x, new
            )
        return x

    def draw(self, key: PRNGKeyArray) -> Draw:
        key, like = derive(as_key(key), Stream.SUB_STEP), self.template()
        count, possible = self._count()

        def body(index: Array, old: Draw) -> Draw:
            new = self._drawn(key, like, index, count, old.value)
            return Draw(
                new.value,
                old.valid & new.valid,
                old.log_choices + new.log_choices.astype(float),
                old.is_cut_short | (old.valid & new.is_cut_short),
            )

        first = Draw(laws.cast(self.x, like), possible, jnp.zeros(()), jnp.array(False))
        return repeat(lambda index, _: index < count, body, first, count)

    def explain(self, key: PRNGKeyArray) -> str | None:
        key, like = derive(as_key(key), Stream.SUB_STEP), self.template()
        count, possible = self._count()
        if not possible:
            return (
                f"A gap of {float(self.step.dt):.4g} cannot be crossed in sub-steps. Give a "
                "positive `step_size`, in the units of the times."
            )
        x, advance = laws.cast(self.x, like), jax.jit(functools.partial(self._drawn, key, like))
        for index in map(jnp.int32, range(int(count))):
            if not (new := advance(index, count, x)).valid:
                law = self.sub_law(x, step := self._sub_step(index, count))
                cause = isinstance(law, Evolution) and law.explain(offset(key, index))
                return f"At the time {float(step.time):.7g}: {cause}" if cause else None
            x = new.value
        return None

    def _drawn(
        self, key: PRNGKeyArray, like: PyTree, index: Array, count: Array, x: PyTree
    ) -> Draw:
        def drawn(step: Step) -> Draw:
            return laws.draw_state(self.sub_law(x, step), offset(key, index), like)

        return at_exact_time(drawn, self._sub_step(index, count))


@final
class SubSteps(Stepped):
    """The state after `fn` has been applied in equal sub-steps across `step.dt`.

    It has no density. A gradient passes through continuous draws, and takes the score of any count
    distribution, in memory that does not grow with the number of sub-steps.

    Args:
        fn: `fn(x, step)` returns the distribution of the state one sub-step on. Its `step.time` is
            the start of the sub-step, and `step.dt` its length.
        x: The state that `transition` was given.
        step: The step that it was given.
        step_size: The longest sub-step. A gap takes as few as that allows.
        num_steps: In place of `step_size`, the number of sub-steps in every gap.
        reset: Names of entries of the state that start from 0 after each row, observed or not.
    """

    fn: Callable[[PyTree, Step], Any]

    def __init__(
        self,
        fn: Callable[[PyTree, Step], Any],
        x: PyTree,
        step: Step,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        reset: str | Iterable[str] = (),
    ) -> None:
        self.fn = options.function(fn, "fn", "x", "step")
        self._set_sub_steps(x, step, step_size, num_steps, reset)

    def sub_law(self, x: PyTree, step: Step) -> Distribution:
        return adopt(self.fn(x, step), "What a sub-step returns")
