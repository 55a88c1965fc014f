"""`jit` for functions that run a user's code: it is never out of date, and its cache is bounded.

A program is traced again once anything has changed that the code in its arguments can read. A verb
looks for such changes as it first meets each class, function or object. It takes note of them again
as it ends, so that what the code does to itself, such as counting its calls, is no change.
"""

import contextlib
import contextvars
import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer

from motes import accelerator
from motes.runtime import environment
from motes.runtime.tracing import is_traced

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")

MOST_PROGRAMS = 48
"""How many combinations of static arguments each function keeps compiled, for any shapes."""


class _Source:
    """A class, a function or another static object, with what it led to when it was last seen."""

    def __init__(self, root: Any) -> None:
        self.root, self.snapshot, self.version = root, environment.snapshot(root), 0


_sources: "weakref.WeakValueDictionary[int, _Source]" = weakref.WeakValueDictionary()
_met: contextvars.ContextVar[set[_Source] | None] = contextvars.ContextVar("met", default=None)
_lock = threading.RLock()


@contextlib.contextmanager
def one_version() -> Iterator[None]:
    """A context within which the user's code is taken not to change."""
    token = _met.set(met := set())
    try:
        yield
    finally:
        _met.reset(token)
        with _lock:
            for source in met:
                source.snapshot = environment.snapshot(source.root)


def _versions(sources: list[_Source], met: set[_Source]) -> list[int]:
    for source in sources:
        if source not in met:
            met.add(source)
            if (now := environment.snapshot(source.root)) != source.snapshot:
                source.snapshot, source.version = now, source.version + 1
    return [source.version for source in sources]


def _static_parts(value: Any) -> Iterator[Any]:
    """The classes of a tree's nodes, and all that its structure holds."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        value = value.node_data(), value.children()
    if type(value) in (list, tuple):
        for item in value:
            yield from _static_parts(item)
    elif environment.can_change(value):
        yield value


def _sources_in(static: Any) -> list[_Source]:
    roots = {id(root): root for root in _static_parts(static)}
    return [
        _sources.get(place) or _sources.setdefault(place, _Source(root))
        for place, root in roots.items()
    ]


@jax.tree_util.register_static
class _Layout:
    """A tree without its arrays."""

    def __init__(self, structure: Any, others: tuple[Any, ...]) -> None:
        self.structure, self.others = structure, others
        # 1, 1.0 and True are equal, and yet give different programs.
        self.key = structure, others, tuple(map(type, others))

    def filled(self, arrays: list[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten(next(rest) if one is None else one for one in self.others)


def _parted(tree: Any) -> tuple[list[Any], _Layout]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for leaf in leaves:
        if is_array := eqx.is_array(leaf):
            arrays.append(leaf)
        others.append(None if is_array else leaf)
    return arrays, _Layout(structure, tuple(others))


class _Program(NamedTuple):
    run: Callable[[list[Any]], tuple[list[Any], _Layout]]
    run_alone: Callable[[list[Any]], tuple[list[Any], _Layout]] | None
    """For a call outside any transformation, if that has a form of its own."""
    sources: list[_Source]
    versions: list[int]


@functools.cache
def _quick_options() -> dict[str, Any]:
    """XLA's older way to write a CPU's kernels, which takes half as long, where it still has it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def filter_jit(
    fn: Callable[Arguments, Found], *, is_light: bool = False
) -> Callable[Arguments, Found]:
    """As `equinox.filter_jit`: arrays are traced, and all else is static."""
    programs: OrderedDict[Any, _Program] = OrderedDict()

    def program_for(layout: _Layout, met: set[_Source]) -> _Program:
        old = programs.get(layout.key)
        sources = _sources_in((layout.structure, layout.others)) if old is None else old.sources
        versions = _versions(sources, met)
        if old is not None and old.versions == versions:
            programs.move_to_end(layout.key)
            return old

        def traced(arrays: list[Any]) -> tuple[list[Any], _Layout]:
            arguments, keywords = layout.filled(arrays)
            return _parted(cast(Any, fn)(*arguments, **keywords))

        traced.__name__, traced.__qualname__ = fn.__name__, fn.__qualname__
        run, alone = jax.jit(traced), None
        if accelerator.is_in_use():
            alone = jax.jit(lambda arrays: accelerator.run(lambda: run(arrays)))
        elif is_light:  # JAX takes options for the compiler only outside any other `jit`.
            alone = jax.jit(traced, compiler_options=_quick_options())
        new = programs[layout.key] = _Program(run, alone, sources, versions)
        if len(programs) > MOST_PROGRAMS:
            programs.popitem(last=False)
        return new

    @functools.wraps(fn)
    def compiled(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Found:
        if (met := _met.get()) is None:
            with one_version():
                return compiled(*arguments, **keywords)
        arrays, layout = _parted((arguments, keywords))
        with _lock:
            program = program_for(layout, met)
        is_alone = program.run_alone and not is_traced((arrays, jnp.zeros(())))
        found, layout = ((is_alone and program.run_alone) or program.run)(arrays)
        if found and not isinstance(found[0], Tracer):
            jax.block_until_ready(found[0])
        return layout.filled(found)

    return compiled


def light_jit(fn: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
    """For bookkeeping, or what surrounds a native filter: only the time to compile it matters."""
    return filter_jit(fn, is_light=True)
