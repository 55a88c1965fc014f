"""The verb `check`, which looks for common mistakes in a model."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes import native
from motes.core import laws
from motes.core.dependence import trace_dependencies, union
from motes.core.model import Model
from motes.core.parameters import Space
from motes.core.timeline import Timeline
from motes.core.verbs import entry_point
from motes.diagnostics.samplers import disagreement, untested_parts
from motes.distributions import Censored, Chain, Joint, Mixture
from motes.distributions.adapters import Adapter
from motes.distributions.base import Distribution
from motes.engine.rounding import rounding_faults
from motes.engine.scan import Run, StepResult, run_filter
from motes.engine.simulation import simulate, simulate_from
from motes.engine.status import Fault, ModelError, Status
from motes.filters.call import Call
from motes.filters.particle.particle_filter import ParticleFilter
from motes.numerics.ancestors import take
from motes.runtime import fingerprints
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced

_PARTICLES = 2000
_ROWS_NAMED = 5


class Problem(NamedTuple):
    """One mistake that `check` found."""

    kind: str
    """One of "shape", "sampler", "support", "index", "unused", "frozen", "rounding" and "nan"."""
    message: str


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found."""

    problems: tuple[Problem, ...]
    backend: str | None = None
    """What runs the bootstrap filter: "native" or "xla". None if that filter cannot run."""
    obstacles: tuple[str, ...] = ()
    """What keeps the filter from native code."""

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.problems)
        headline = f"Check: {count or 'no'} problem{'' if count == 1 else 's'} found"
        lines = [headline, *(f"- {problem.message}" for problem in self.problems)]
        if self.backend == "native":
            lines.append("The filter runs as native code, which has every operation of the model.")
        elif self.backend == "xla":
            lines.append(f"The filter runs on XLA, because of {', and '.join(self.obstacles)}.")
        return "\n".join(lines)


@entry_point
def check(model: Model, data: Any, *, key: PRNGKeyArray | None = None) -> Report:
    """Look for mistakes in a model, at its present values.

    It finds laws of the wrong type or shape, a sampler that disagrees with its density, rows of
    the data that the model cannot explain, NaN, an index out of range, draws from np.random, unused
    parameters, and data that float32 rounds too coarsely. It costs about one filter, and cannot run
    under `jit` or `vmap`. Without a key it uses a fixed one. It checks the rows only if
    `observation` has a density. The report also says whether the filter runs as native code, and if
    not, why.
    """
    key = jax.random.key(0) if key is None else key
    call = Call.of(model, data, ParticleFilter(_PARTICLES), key)
    if is_traced(call):
        raise TypeError("`check` reads values, so it cannot run under jit or vmap. Call it first.")
    try:
        jax.eval_shape(lambda: _evaluate_laws(call.model, call.timeline))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        words = "\n  ".join([str(error), *getattr(error, "__notes__", ())[:1]])
        return Report((Problem("shape", f"The model cannot run on this data. {words}"),))
    rounding = (Problem("rounding", text) for _, text in rounding_faults(call.model, call.timeline))
    path = _Path.of(call)
    problems = (
        *rounding,
        *_frozen_draws(call),
        *_unused_parameters(call),
        *_indices_out_of_range(call, path),
        *_sampler_mismatches(call, path),
        *_unexplained_rows(call),
    )
    return Report(problems, *_backend(call))


def _backend(call: Call) -> tuple[str | None, tuple[str, ...]]:
    if not _can_be_filtered(call):
        return None, ()
    obstacles = tuple(native.obstacles(jax.make_jaxpr(lambda: call.run().log_likelihood())()))
    return "xla" if obstacles else "native", obstacles


def _can_be_filtered(call: Call) -> bool:
    x, step = laws.any_state(call.model, call.timeline), call.timeline.row(0).step
    law = laws.observation(call.model, x, step)
    return law.has_density() and not _is_certain_in_part(law)


def _is_certain_in_part(law: Distribution) -> bool:
    """Whether some real part has all its mass on a point, which no particle would match."""
    match law:
        case Chain():
            return _is_certain_in_part(law.typical())
        case Joint():
            return any(map(_is_certain_in_part, law.parts))
    return law.is_singular() and not isinstance(law, Mixture | Censored)


def _evaluate_laws(model: Model, timeline: Timeline) -> list[PyTree]:
    """Every sample and log-density that a filter could ask of the model's three laws."""
    x, row, key = laws.any_state(model, timeline), timeline.row(0), jax.random.key(0)
    observation = laws.observation(model, x, row.step)
    y = laws.conform(row.y, observation.template())
    outputs = []
    for law in (laws.initial(model, timeline.opening()), laws.transition(model, x, row.step)):
        outputs += [law.sample(key), law.log_prob(x) if law.has_density() else None]
    if observation.has_density():
        return [*outputs, observation.observed_log_prob(y)]
    return [*outputs, observation.sample(key)]


def _frozen_draws(call: Call) -> Iterator[Problem]:
    """Detect draws from outside JAX, which are made during tracing and so differ between traces."""
    programs = (
        jax.make_jaxpr(lambda: _evaluate_laws(call.model, call.timeline))() for _ in range(2)
    )
    if len(set(map(fingerprints.of_program, programs))) > 1:
        yield Problem(
            "frozen",
            "A method draws outside JAX, as from np.random, so every particle and step would share "
            "one number. Return a distribution, or Simulator(fn) with jax.random in `fn(key)`.",
        )


def _unused_parameters(call: Call) -> Iterator[Problem]:
    space = Space(call.model, holds_zeros=False)
    values = space.values(call.model)
    leaves, structure = jax.tree.flatten(call.model)

    def traced(arrays: list[Array]) -> list[PyTree]:
        given = dict(zip((parameter.position for parameter in space.free), arrays, strict=True))
        model = structure.unflatten(given.get(index, leaf) for index, leaf in enumerate(leaves))
        return _evaluate_laws(model, call.timeline)

    barriers = frozenset({"stop_gradient"})
    dependencies = union(
        trace_dependencies(traced, (list(values.values()),), list(values), barriers)
    )
    for name in values:
        if name not in dependencies.smooth | dependencies.rough:
            message = f"Nothing uses the parameter `{name}`. Remove it, or look for a slip of name."
            yield Problem("unused", message)


class _Path(NamedTuple):
    """A simulated path, whose first `length` rows are valid."""

    states: PyTree
    """The state before the first row, and then that at each row."""
    length: Array

    @classmethod
    def of(cls, call: Call) -> "_Path":
        model, timeline = call.model, call.timeline
        initial = laws.initial(model, timeline.opening())
        first = laws.draw_state(initial, call.key, laws.state_template(model, timeline)).value
        path = filter_jit(simulate_from)(
            model, timeline, call.key, first, Status.clean(), observes=False
        )
        states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, path.states)
        return cls(states, jnp.where(path.status.ok, timeline.length, path.status.step))

    def law(self, call: Call, method: str, position: Array | int) -> Distribution:
        step = call.timeline.row(position).step
        if method == "transition":
            return laws.transition(call.model, take(self.states, position), step)
        return laws.observation(call.model, take(self.states, position + 1), step)


@filter_jit
def _index_error(call: Call, path: _Path, method: str) -> checkify.Error:
    def build_law(position: Array) -> None:
        path.law(call, method, position)

    def visit(position: Array) -> None:
        is_used = position < path.length
        if method == "transition":
            is_used &= call.timeline.row(position).moves
        lax.cond(is_used, build_law, lambda _: None, position)

    positions = jnp.arange(call.timeline.num_rows, dtype=jnp.int32)
    return checkify.checkify(lambda: lax.map(visit, positions), checkify.index_checks)()[0]


def _indices_out_of_range(call: Call, path: _Path) -> Iterator[Problem]:
    for method in ("transition", "observation"):
        if words := _index_error(call, path, method).get():
            yield Problem(
                "index",
                f"`{method}` has {words.strip().rstrip('.')}. JAX reads the last entry in its "
                "place. Lengthen the array, or clip the index if that is what you mean.",
            )


def _laws_along_path(call: Call, path: _Path) -> Iterator[tuple[str, int, Distribution]]:
    """The initial law, and the others at the start and the end of the path."""
    yield "initial", 0, laws.initial(call.model, call.timeline.opening())
    last = int(path.length) - 1
    for position in sorted({min(1, last), last} - {-1}):
        for method in ("transition", "observation"):
            yield method, position, path.law(call, method, position)


def _sampler_mismatches(call: Call, path: _Path) -> Iterator[Problem]:
    reported = set()
    for method, position, law in _laws_along_path(call, path):
        for index, part in enumerate(untested_parts(law)):
            if (method, index) in reported or not (fault := disagreement(part, call.key)):
                continue
            reported.add((method, index))
            name = type(part.law if isinstance(part, Adapter) else part).__name__
            yield Problem(
                "sampler",
                f"At step {position}, `{method}` returns a {name}, and {fault}. Compare the two, "
                "the normalising constant included.",
            )


@filter_jit
def _faults(call: Call) -> Array:
    def keep(run: Run, outcome: StepResult) -> Array:
        return jnp.where(run.status.is_error(), run.status.kind, outcome.fault)

    return run_filter(call.step, call.init(), call.timeline, keep=keep)[1]


def _unexplained_rows(call: Call) -> Iterator[Problem]:
    if not _can_be_filtered(call):
        # No particle filter can run, so only a simulation can show NaN.
        try:
            simulate(call.model, call.timeline.data, key=call.key)
        except ModelError as error:
            yield Problem("nan", str(error))
        return
    faults = np.asarray(_faults(call))
    errors = np.flatnonzero(faults > Fault.COLLAPSE)[:1]
    if len(rows := np.flatnonzero(faults == Fault.COLLAPSE)):
        named = ", ".join(_row(call.timeline, position) for position in rows[:_ROWS_NAMED].tolist())
        more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
        yield Problem(
            "support",
            f"The data is outside the support of `observation`, for all {_PARTICLES:,} states "
            f"tried, at {named}{more}. Mend those rows, mark them as missing, or use another law.",
        )
    for position in errors:
        try:
            call.report(Status(jnp.int32(faults[position]), jnp.int32(position)))
        except ValueError as error:
            yield Problem("nan", str(error))


def _row(timeline: Timeline, position: int) -> str:
    labels, y = timeline.data.labels.values, timeline.row(position).y
    label = "" if labels is None or labels[position] == position else f"{labels[position]}: "
    values = jax.tree.map(lambda leaf: np.array2string(np.asarray(leaf), threshold=8), y)
    return f"row {position} ({label}{values})"
