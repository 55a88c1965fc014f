"""Online learning that revises only the last few states."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.step import Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.particle_filter import ParticleFilter
from motes.mcmc import positions
from motes.numerics import draws, quasi
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime import memory
from motes.runtime.tracing import select
from motes.samplers import conjugate
from motes.samplers.base import Problem, first, plain_filter
from motes.samplers.history import Saver, checked_saver
from motes.samplers.online.base import Particle
from motes.samplers.online.particle_learning import ConjugateLearner, checked_functions
from motes.smoothers import choice
from motes.triggers import ESS

_NAME = "PracticalFilter"


class _Past(NamedTuple):
    """What resampling leaves alone."""

    sums: PyTree
    """For each place in the cloud, over the rows that have left the window."""
    rows: Row
    """The last `lag`, oldest first. Those ahead of the series have a negative index."""


def _pushed(window: PyTree, item: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, item)


def _cut(window: PyTree, start: int, stop: int | None) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[start:stop], window)


def _storable(row: Row, always_moves: bool) -> Row:
    """With the same types in every piece of a series, whether or not it has gaps."""
    y = jax.tree.map(lambda leaf: leaf.astype(float), row.y)
    moves: Any = None if always_moves else jnp.asarray(row.moves)
    return Row(row.step, y, moves)


def _restored(row: Row) -> Row:
    return row._replace(moves=True) if row.moves is None else row


@final
class PracticalFilter(ConjugateLearner):
    """A filter that resamples and moves only its last states (Polson, Stroud and Müller 2008).

    Each particle keeps a window of states, and sums over the rows before it. At each row, the
    parameters and the windows are resampled, but the sums stay where they are, so they do not
    degenerate. Gibbs sweeps then draw the parameters, and move each state of the window given its
    neighbours. It needs a density for `transition`, and costs O(N `lag` `num_sweeps`) a row.

    It is biased however many the particles, unless `lag` covers the series. A state that has left
    the window is never revised, either by later observations or by what they say of the
    parameters. So early errors persist, and the posterior is too narrow. Its evidence is biased.

    Args:
        statistics: As in `ParticleLearning`.
        draw: As in `ParticleLearning`.
        lag: How many states to keep. It should be well beyond the model's memory.
        num_sweeps: At each row.
        save: As in `SMC2`.
    """

    statistics: Callable[..., Any]
    draw: Callable[..., Any]
    lag: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)
    save: Saver

    def __init__(
        self, statistics: Any, draw: Any, lag: int = 25, *, num_sweeps: int = 2, save: Any = None
    ) -> None:
        self.statistics, self.draw = checked_functions(statistics, draw)
        self.lag = options.whole_number(lag, "lag")
        self.num_sweeps = options.whole_number(num_sweeps, "num_sweeps")
        self.save = checked_saver(save)

    def filter(self, problem: Problem) -> ParticleFilter:
        if not choice.has_density(problem.call):
            raise TypeError(
                f"{_NAME} needs a density for `transition`, which returns a Simulator, a "
                "Pushforward or a law with a deterministic part. Use ParticleLearning."
            )
        return plain_filter(
            problem.call.algorithm, _NAME, "lookahead", "resampler", "ess_threshold"
        )

    def trigger(self, algorithm: ParticleFilter) -> Trigger:
        return ESS(1)

    def opened(self, problem: Problem, cloud: Cloud) -> Cloud:
        """A particle's memory is the window's states, after the two that came before them."""

        def repeated(tree: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), tree)

        row = _storable(problem.call.timeline.row(0), problem.call.timeline.moves_first)
        row = row._replace(step=dataclasses.replace(row.step, index=jnp.int32(-1)))
        states = jax.vmap(lambda x: repeated(x, self.lag + 2))(cloud.particles.x)
        memory.require(
            3 * memory.size_of(states),
            f"A window of {self.lag:,} states for each particle",
            "Lower `lag` or `num_particles`.",
            arguments=states,
        )
        past = _Past(self.no_sums(problem, cloud), repeated(row, self.lag))
        return cloud._replace(particles=cloud.particles._replace(memory=states), past=past)

    def prepared(self, problem: Problem, cloud: Cloud, row: Row) -> tuple[Cloud, Row, PyTree]:
        # Systematic resampling keeps the order, so each window then meets sums that were made under
        # much the same parameters. Sums from anywhere would average out their uncertainty.
        order = quasi.spatial_order(positions.by_chain(cloud.particles.position)[0])
        particles, log_weights, sums = take(
            (cloud.particles, cloud.weights.log, cloud.past.sums), order
        )
        past = cloud.past._replace(sums=sums)
        return Cloud(particles, Weights.of(log_weights), past=past), past.rows, sums

    def _term(self, problem: Problem, parent: PyTree, x: PyTree, row: Row) -> PyTree:
        found = self.term(problem, parent, x, _restored(row))
        return select(row.step.index >= 0, found, jax.tree.map(jnp.zeros_like, found))

    def renewed(
        self, problem: Problem, key: PRNGKeyArray, old: Particle, row: Row, shared: Any, own: Any
    ) -> tuple[Particle, Bool[Array, ""]]:
        def sweep(number: Array, state: tuple) -> tuple:
            position, states, failed = state
            now = derive(key, Stream.STAGE, number)
            terms = jax.vmap(lambda *item: self._term(problem, *item))(
                _cut(states, 0, -1), _cut(states, 1, None), shared
            )
            sums = conjugate.added(own, jax.tree.map(lambda leaf: leaf.sum(0), terms))
            position, has_failed = self.redrawn(problem, now, position, sums)
            states = _stirred(problem.parameterisation.model(position), now, states, shared)
            return position, states, failed | has_failed

        start = (old.position, _cut(old.memory, 1, None), jnp.array(False))
        position, states, failed = lax.fori_loop(0, self.num_sweeps, sweep, start)
        memory = jax.tree.map(lambda whole, part: whole.at[1:].set(part), old.memory, states)
        new = Particle(position, first(_cut(states, -1, None)), memory)
        return select(row.step.index > 0, new, old), failed & (row.step.index > 0)

    def extended(
        self, problem: Problem, key: PRNGKeyArray, parent: Particle, x: PyTree, row: Row
    ) -> tuple[Particle, Bool[Array, ""]]:
        return Particle(parent.position, x, _pushed(parent.memory, x)), jnp.array(False)

    def closed(self, problem: Problem, cloud: Cloud, row: Row) -> Cloud:
        sums, rows = cloud.past

        def leaving(states: PyTree) -> PyTree:
            return self._term(problem, first(states), first(_cut(states, 1, None)), first(rows))

        sums = conjugate.added(sums, jax.vmap(leaving)(cloud.particles.memory))
        return cloud._replace(past=_Past(sums, _pushed(rows, _storable(row, rows.moves is None))))


def _stirred(model: Model, key: PRNGKeyArray, states: PyTree, rows: Row) -> PyTree:
    """A Metropolis step for each state but the first, proposed from the law that leads to it."""
    count = len(rows.step.index)

    def visit(parent: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        key, x, row, child, later, is_last = item

        def log_rest(x: PyTree) -> Array:
            onwards = laws.transition(model, x, later).log_prob(child)
            return laws.log_observation(model, x, row.y, row.step) + jnp.where(is_last, 0, onwards)

        moved = laws.draw_state(laws.transition(model, parent, row.step), key, x).value
        begun = laws.draw_state(laws.initial(model, row.step), key, x).value
        new, chance = select(_restored(row).moves, moved, begun), derive(key, Stream.ACCEPTANCE)
        accepted = jnp.log(draws.uniform(chance, (), float)) < log_rest(new) - log_rest(x)
        x = select(accepted & (row.step.index >= 0), new, x)
        return x, x

    window = _cut(states, 1, None)
    children, later = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), (window, rows.step))
    keys = per_particle(derive(key, Stream.MOVE), count)
    items = (keys, window, rows, children, later, jnp.arange(count) == count - 1)
    window = lax.scan(visit, first(states), items)[1]
    return jax.tree.map(lambda whole, part: whole.at[1:].set(part), states, window)
