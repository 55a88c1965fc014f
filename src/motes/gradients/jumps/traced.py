"""A model's three laws as one traced program, whose outputs are what must not jump."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import laws
from motes.core.constraints import Real
from motes.core.model import Model
from motes.core.parameters import parameters
from motes.core.timeline import Step, Timeline
from motes.distributions import (
    Categorical,
    Chain,
    Dirac,
    Dirichlet,
    Joint,
    LowRankNormal,
    Mixture,
    Multinomial,
    MultivariateNormal,
    WrappedNormal,
)
from motes.distributions.base import Distribution, Entrywise
from motes.distributions.marks import seamless
from motes.runtime.tracing import is_traced

Role = Literal["real", "unconstrained", "state", "constant", "value", "time", "gap", "seed"]
"""What an input stands for, which decides the values at which it is probed."""


class Part(NamedTuple):
    """One aspect of one law."""

    method: Literal["initial", "transition", "observation"]
    aspect: Literal["density", "draw", "choices"]


class Input(NamedTuple):
    """One array that the program takes."""

    shape: tuple[int, ...]
    dtype: Any
    role: Role
    label: Hashable | None = None
    """The name of what is differentiated, or the index of a leaf of the state."""

    @property
    def is_shared(self) -> bool:
        """Whether it is a table so large that all the points of a probe use one value of it."""
        return self.role == "constant" and math.prod(self.shape) > 64


class TracedLaws(NamedTuple):
    """The program, with a description of each input and output."""

    closed: Any
    inputs: list[Input]
    outputs: list[Part]

    def places(self, role: Role) -> list[int]:
        return [place for place, spec in enumerate(self.inputs) if spec.role == role]

    def drawn(self, method: str) -> list[int]:
        """The indices of the outputs that hold the state which this method draws."""
        return [place for place, part in enumerate(self.outputs) if part == (method, "draw")]


def is_named(law: Distribution) -> bool:
    """Whether it is a built-in law whose density is continuous in its arrays, but for `bounds`."""
    vectors = MultivariateNormal | LowRankNormal | Dirichlet | Categorical | Multinomial
    return isinstance(law, Entrywise | Dirac | vectors) and type(law).__module__.startswith(
        "motes."
    )


def _density_arguments(law: Distribution, value: PyTree) -> list[Array]:
    """Arrays that jump if the law's density at this value does."""
    if isinstance(law, Chain):
        return _density_arguments(law.given(value), value)
    if isinstance(law, Joint):
        pieces = law.structure.flatten_up_to(value)
        return [one for arrays in map(_density_arguments, law.parts, pieces) for one in arrays]
    if isinstance(law, Mixture):
        return [
            law.choice.chances,
            *(x for one in law.parts for x in _density_arguments(one, value)),
        ]
    if isinstance(law, WrappedNormal):
        return [jnp.cos(law.loc), jnp.sin(law.loc), law.scale]
    if is_named(law):
        return jax.tree.leaves(law)
    if law.has_density():
        return [law.log_prob(value)]
    drawn = law.draw(jax.random.key(0))
    return [*jax.tree.leaves(drawn.value), drawn.log_choices]


def _described(tree: PyTree, role: Role, label: Hashable | None = None) -> PyTree:
    return jax.tree.map(lambda leaf: Input(leaf.shape, leaf.dtype, role, label), tree)


def _row_inputs(timeline: Timeline, free: Timeline) -> tuple[Step, PyTree]:
    """The descriptions of a step and its observation."""
    row, data = jax.eval_shape(lambda: timeline.row(0)), free.data

    def label(*arrays: PyTree) -> str | None:
        return "data" if jax.tree.leaves(arrays) else None

    step, clock = row.step, label(data.times, data.start)
    index, time = _described(step.index, "time"), _described(step.time, "time", clock)
    inputs = _described(step.inputs, "value", label(data.inputs))
    gap, no_error = _described(step.dt, "gap", clock), _described(None, "time")
    described = Step(index, time, gap, inputs, no_error)
    return described, _described(row.y, "value", label(data.observations))


def _trace_in_thread(fn: Callable, shapes: tuple) -> tuple[Any, PyTree]:
    """The program and its results' shapes, traced in a thread of their own.

    Inside a rule for a derivative, JAX gives every equation the traceback of the call that is being
    differentiated. In a new thread each gets its own, which shows the function that it came from.
    """
    is_double = jax.enable_x64.value

    def trace() -> tuple[Any, PyTree]:
        with jax.enable_x64(is_double):
            return jax.make_jaxpr(fn, return_shape=True)(*shapes)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(trace).result()


def trace_laws(
    subject: tuple[Model, Timeline], free: tuple[Model, Timeline], names: frozenset[str]
) -> TracedLaws:
    """Trace the laws, with labels on the state and on the differentiated leaves in `names`.

    A parameter is an input on its unconstrained scale, so that any real values are valid for it.
    A constant is an input only if its value is not known.
    """
    model, timeline = subject
    template, structure = laws.state_template(model, timeline), jax.tree.structure(model)
    constraints = {one.position: one.constraint for one in parameters(model)}
    leaves, given = jax.tree.leaves(model), {}
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        name = jax.tree_util.keystr(path)[1:]
        label = name if name in names else None
        if place in constraints and (label or is_traced(leaf)):
            shapes = jax.eval_shape(constraints[place].unconstrain, leaf)
            is_real = isinstance(constraints[place], Real)
            given[place] = _described(shapes, "real" if is_real else "unconstrained", label)
        elif label or is_traced(leaf):
            given[place] = _described(jnp.asarray(leaf), "real" if label else "constant", label)

    def parts(given: dict, step: Step, y: PyTree, x: PyTree, value: PyTree, seed: Array) -> dict:
        for place in given.keys() & constraints.keys():
            given[place] = seamless(constraints[place].constrain)(given[place])
        model = structure.unflatten(given.get(place, leaf) for place, leaf in enumerate(leaves))
        step = dataclasses.replace(step, time_error=jnp.zeros_like(step.time))
        law, key = laws.observation(model, x, step), jax.random.key(seed)
        outputs = {Part("observation", "density"): _density_arguments(law, _conformed(y, law))}
        for method, law in (
            ("initial", laws.initial(model, step)),
            ("transition", laws.transition(model, x, step)),
        ):
            drawn, part = laws.draw_state(law, key, template), functools.partial(Part, method)
            outputs[part("density")] = _density_arguments(law, value) if law.has_density() else []
            outputs[part("draw")] = jax.tree.leaves(drawn.value)
            outputs[part("choices")] = [drawn.log_choices]
        return outputs

    kinds, layout = jax.tree.flatten(template)
    state = layout.unflatten(_described(kind, "state", place) for place, kind in enumerate(kinds))
    seed = Input((), jnp.dtype(jnp.uint32), "seed")
    arguments = (given, *_row_inputs(timeline, free[1]), state, _described(template, "value"), seed)
    inputs, nesting = jax.tree.flatten(arguments, is_leaf=lambda node: isinstance(node, Input))
    shapes = nesting.unflatten(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in inputs)
    closed, results = _trace_in_thread(parts, shapes)
    return TracedLaws(closed, inputs, [part for part in sorted(results) for _ in results[part]])


def _conformed(y: PyTree, law: Distribution) -> PyTree:
    return (
        laws.conform(y, law.template())
        if law.has_density() or isinstance(law, Joint | Chain)
        else y
    )
