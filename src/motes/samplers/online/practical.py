"""The practical filter (Polson, Stroud and Müller 2008), which revises only the last L states.

Particle i holds θ^i and a window x_{t-L-1:t-1}^i, with L the `lag`. The sum S^i of the statistics
s_k = s(x_{k-1}, x_k, y_k) covers the rows k < t - L. One step is:

    1. Sort by θ, and resample θ and the windows. Each S^i stays in its place.
    2. Repeat `num_sweeps` times:
         θ ~ p(. | S + s_{t-L} + ... + s_{t-1})
         for k = t - L, ..., t - 1, propose x'_k ~ f(. | x_{k-1}), and accept it with the ratio
         g(y_k | x'_k) f(x_{k+1} | x'_k) / (g(y_k | x_k) f(x_{k+1} | x_k)), with no f at k = t - 1
    3. x_t ~ q(. | x_{t-1}, y_t, θ), and w_t = f g / q
    4. S += s_{t-L}, and the window moves on by one row

The paper runs N independent MCMC chains, with no weights. Here y_t enters by weighting and
resampling, so the sweeps start near their target and few are needed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.augmented import JointParticle, Updated
from motes.filters.particle.particle_filter import ParticleFilter
from motes.filters.particle.windows import Site, Slot, shift_in
from motes.mcmc import positions
from motes.mcmc.base import Point, accept
from motes.numerics import quasi
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime import needs
from motes.runtime.tracing import select
from motes.samplers import conjugate
from motes.samplers.base import InferenceProblem, first, plain_filter
from motes.samplers.history import Saver, checked_saver
from motes.samplers.online.particle_learning import ConjugateLearner, checked_functions
from motes.smoothers import choice

_NAME = "PracticalFilter"


class _Past(NamedTuple):
    """The part of the cloud that is not resampled."""

    sums: PyTree
    """For each place in the cloud, the statistics of the rows that have left the window."""
    rows: Row
    """The last `lag` rows, oldest first. Those before the series starts have a negative index."""


def _sliced(window: PyTree, start: int, stop: int | None) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[start:stop], window)


def _storable(row: Row, always_moves: bool) -> Row:
    """The row, with the same types in every piece of a series, whether or not that has gaps."""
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
        num_sweeps: How many Gibbs sweeps to make at each row.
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

    def filter(self, problem: InferenceProblem) -> ParticleFilter:
        if not choice.has_density(problem.call):
            raise TypeError(
                f"{_NAME} needs a density for `transition`, which returns a Simulator, a "
                "Pushforward or a law with a deterministic part. Use ParticleLearning."
            )
        plain = plain_filter(
            problem.call.algorithm, _NAME, "lookahead", "resampler", "ess_threshold"
        )
        return ParticleFilter(plain.num_particles, ess_threshold=1, proposal=plain.proposal)

    def opened(self, problem: InferenceProblem, cloud: Cloud) -> Cloud:
        """A particle's memory is the window's states, after the two that came before them."""

        def repeated(tree: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), tree)

        row = _storable(problem.call.timeline.row(0), problem.call.timeline.moves_first)
        row = row._replace(step=dataclasses.replace(row.step, index=jnp.int32(-1)))
        states = jax.vmap(lambda x: repeated(x, self.lag + 2))(cloud.particles.x)
        needs.window(cloud.particles.x, self.lag, states, "`lag`")
        past = _Past(self.no_sums(problem, cloud), repeated(row, self.lag))
        return cloud._replace(particles=cloud.particles._replace(memory=states), past=past)

    def prepared(
        self, problem: InferenceProblem, cloud: Cloud, row: Row
    ) -> tuple[Cloud, Row, PyTree]:
        # Systematic resampling keeps the order, so each window then meets sums that were made under
        # much the same parameters. Sums from anywhere would average out their uncertainty.
        order = quasi.spatial_order(positions.by_chain(cloud.particles.position)[0])
        particles, log_weights, sums = take(
            (cloud.particles, cloud.weights.log, cloud.past.sums), order
        )
        past = cloud.past._replace(sums=sums)
        return Cloud(particles, Weights.of(log_weights), past=past), past.rows, sums

    def _term(self, problem: InferenceProblem, parent: PyTree, x: PyTree, row: Row) -> PyTree:
        term = self.term(problem, parent, x, _restored(row))
        return select(row.step.index >= 0, term, jax.tree.map(jnp.zeros_like, term))

    def rejuvenated(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        old: JointParticle,
        row: Row,
        shared: Any,
        own: Any,
    ) -> Updated:
        def sweep(number: Array, state: tuple) -> tuple:
            position, states, failed = state
            sweep_key = derive(key, Stream.STAGE, number)
            terms = jax.vmap(lambda *item: self._term(problem, *item))(
                _sliced(states, 0, -1), _sliced(states, 1, None), shared
            )
            sums = conjugate.added(own, jax.tree.map(lambda leaf: leaf.sum(0), terms))
            position, has_failed = self.redrawn(problem, sweep_key, position, sums)
            states = _metropolis_sweep(
                problem.parameterisation.model(position), sweep_key, states, shared
            )
            return position, states, failed | has_failed

        start = (old.position, _sliced(old.memory, 1, None), jnp.array(False))
        position, states, failed = lax.fori_loop(0, self.num_sweeps, sweep, start)
        memory = jax.tree.map(lambda whole, part: whole.at[1:].set(part), old.memory, states)
        new = JointParticle(position, first(_sliced(states, -1, None)), memory)
        return select(row.step.index > 0, new, old), failed & (row.step.index > 0)

    def extended(
        self,
        problem: InferenceProblem,
        key: PRNGKeyArray,
        parent: JointParticle,
        x: PyTree,
        row: Row,
    ) -> Updated:
        return JointParticle(parent.position, x, shift_in(parent.memory, x)), jnp.array(False)

    def closed(self, problem: InferenceProblem, cloud: Cloud, row: Row) -> Cloud:
        sums, rows = cloud.past

        def leaving(states: PyTree) -> PyTree:
            return self._term(problem, first(states), first(_sliced(states, 1, None)), first(rows))

        sums = conjugate.added(sums, jax.vmap(leaving)(cloud.particles.memory))
        return cloud._replace(past=_Past(sums, shift_in(rows, _storable(row, rows.moves is None))))


def _metropolis_sweep(model: Model, key: PRNGKeyArray, states: PyTree, rows: Row) -> PyTree:
    """A Metropolis step for each state but the first, proposed from the law that leads to it."""
    count = len(rows.step.index)

    def update(x_prev: PyTree, item: tuple) -> tuple[PyTree, PyTree]:
        key, x, row, x_next, next_step, is_last = item

        from_f = laws.draw_state(laws.transition(model, x_prev, row.step), key, x).value
        from_mu = laws.draw_state(laws.initial(model, row.step), key, x).value
        x_new = select(_restored(row).moves, from_f, from_mu)
        site = Site(model, Slot.of(_restored(row)), jnp.ones(()), next_step, ~is_last)
        old, new = (Point(one, site.log_likelihood(one, x_next), None) for one in (x, x_new))
        x = select(row.step.index >= 0, accept(key, old, new, 0)[0].position, x)
        return x, x

    window = _sliced(states, 1, None)
    next_states, next_steps = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), (window, rows.step))
    keys = per_particle(derive(key, Stream.MOVE), count)
    items = (keys, window, rows, next_states, next_steps, jnp.arange(count) == count - 1)
    window = lax.scan(update, first(states), items)[1]
    return jax.tree.map(lambda whole, part: whole.at[1:].set(part), states, window)
