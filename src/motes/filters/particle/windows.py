"""The last few states of each particle, and MCMC moves of them."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Scalar, any_observed
from motes.engine.weights import Cloud, Weights
from motes.mcmc import positions
from motes.mcmc.base import Kernel, Point, Target
from motes.mcmc.window import Window
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.runtime import memory
from motes.runtime.tracing import masked_stop_gradient, select
from motes.tempering.mixture_kernel import default_kernel
from motes.tempering.rejuvenation import Rejuvenation, fit_folds

_MOST_MOVES = 20
# A proposal may be far out in a tail, where a model is not at fault for overflowing.
_IMPLAUSIBLE = 30
_COPIES_OF_WINDOW = 4


class _Source(enum.IntEnum):
    """The law behind a state in the window."""

    NONE = 0
    INITIAL = 1
    TRANSITION = 2


class _Slot(NamedTuple):
    step: Step
    y: PyTree
    source: Int32[Array, ""]
    is_seen: Bool[Array, ""]
    """False if `y` means nothing. Counts have no NaN to say so."""


class Past(NamedTuple):
    """What a cloud carries so that its last L states can be moved."""

    earlier: PyTree
    """The L states before the present one, by particle and then time. The oldest stays fixed."""
    slots: _Slot
    """For each state that moves."""
    adapted: Float[Array, "length dials"]

    def followed_by(self, row: Row, parents: PyTree) -> "Past":
        """One row on, for particles that came from these states."""
        source = jnp.where(row.moves, _Source.TRANSITION, _Source.INITIAL).astype(jnp.int32)
        # Where no transition leads, a parent is the state itself, which must not guide its moves.
        parents = select(row.moves, parents, jax.tree.map(jnp.zeros_like, parents))
        return Past(
            jax.vmap(_pushed)(self.earlier, parents),
            _pushed(self.slots, _Slot(row.step, row.y, source, any_observed(row.y))),
            self.adapted,
        )


def _pushed(stack: PyTree, item: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), stack, item)


def _kernel(window: Window, particles: PyTree) -> Kernel:
    return window.kernel or default_kernel(take(particles, 0))


def opened(window: Window, model: Model, timeline: Timeline, cloud: Cloud, user: str) -> Cloud:
    """The first cloud, with room for its past. Refuses a model whose states cannot be moved."""
    x, row = take(cloud.particles, 0), timeline.row(0)
    if not laws.is_regular(laws.transition(model, x, row.step)):
        raise TypeError(
            f"{user} needs a density for `transition`, which returns a Simulator, a Pushforward or "
            "a law with a deterministic part. Use ParticleFilter() with no `move`, and with "
            "motes.proposals.Laplace() if some noise is normal."
        )
    memory.require(
        _COPIES_OF_WINDOW * (window.length + 1) * memory.size_of(cloud.particles),
        f"Moving the last {window.length:,} states of each particle",
        "Lower `num_particles`, or the window's `length`.",
        arguments=(model, timeline, cloud),
    )

    def blank(state: Array) -> Array:
        return jnp.zeros_like(state, shape=(len(state), window.length, *state.shape[1:]))

    slot = _Slot(timeline.opening(), row.y, jnp.int32(_Source.NONE), jnp.array(False))
    slots = jax.tree.map(lambda leaf: lax.broadcast(leaf, (window.length,)), slot)
    if timeline.moves_first:
        slots = _pushed(slots, slot._replace(source=jnp.int32(_Source.INITIAL)))
    adapted = jnp.zeros((window.length, _kernel(window, cloud.particles).num_adapted()))
    return cloud._replace(past=Past(jax.tree.map(blank, cloud.particles), slots, adapted))


def can_move(model: Model, step: Step, by_transition: ArrayLike) -> Bool[Array, ""]:
    """Whether the law behind a state has a density."""
    return jnp.logical_or(by_transition, laws.is_regular(laws.initial(model, step)))


class _Site(NamedTuple):
    """One state of the window, whose law given its neighbours is to be kept."""

    model: Model
    slot: _Slot
    power: Scalar
    following: Step | None
    has_following: Bool[Array, ""]

    def log_prior(self, before: PyTree, x: PyTree) -> Scalar:
        model, step = self.model, self.slot.step

        def by_transition() -> Scalar:
            return laws.transition(model, before, step).proper_log_prob(x).astype(float)

        if not laws.is_regular(first := laws.initial(model, step)):
            return by_transition()
        is_first = self.slot.source == _Source.INITIAL
        return lax.cond(is_first, lambda: first.proper_log_prob(x).astype(float), by_transition)

    def target(self, context: tuple[PyTree, PyTree, Scalar]) -> Target:
        (before, after, usual), (step, y, _, is_seen) = context, self.slot

        def log_density(key: PRNGKeyArray, x: PyTree) -> tuple[Scalar, None]:
            prior = self.log_prior(before, x)
            seen = laws.log_observation(self.model, masked_stop_gradient(x, is_seen), y, step)
            total = prior + jnp.where(is_seen, self.power * seen, 0)
            if self.following is not None:
                law = laws.transition(
                    self.model, masked_stop_gradient(x, self.has_following), self.following
                )
                total += jnp.where(self.has_following, law.proper_log_prob(after), 0)
            counts = (total < jnp.inf) | (prior > usual - _IMPLAUSIBLE)
            return jnp.where(counts, total, -jnp.inf).astype(float), None

        return Target(log_density)


Pairs = tuple[PyTree, PyTree]
"""Each particle's state, and the states before it."""


def paired(cloud: Cloud) -> Cloud:
    """The cloud for a particle step, which must resample each state together with its past."""
    return cloud._replace(particles=(cloud.particles, cloud.past.earlier))


class Stirred(NamedTuple):
    particles: PyTree
    past: Past
    valid: Bool[Array, " particles"]
    """All false if the model gave NaN at a state that it could well have reached."""


def stirred(
    window: Window,
    model: Model,
    keys: PRNGKeyArray,
    parents: Pairs,
    past: Past,
    *,
    power: ArrayLike = 1.0,
    is_alive: Bool[ArrayLike, " particles"] = True,
) -> Stirred:
    """Move each state in turn, oldest first, with the newest observation raised to this power."""
    particles, earlier = parents
    kernel, length = _kernel(window, particles), window.length
    weights = Weights.of(jnp.where(is_alive, jnp.zeros(len(keys)), -jnp.inf))
    # A particle with no weight is out of the filter, and what it does is no fault.
    allowance = jnp.where(is_alive, 0, jnp.inf)

    def visit(place: Array, carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        paths, adapted, valid = carry
        is_last, later = place == length - 1, jnp.minimum(place + 1, length - 1)
        before, now, after = (
            jax.tree.map(lambda leaf, at=at: leaf[:, at], paths)
            for at in (place, place + 1, later + 1)
        )
        following, neighbours = None, before
        if length > 1:
            following = take(past.slots.step, later)
            after = select(is_last, jax.tree.map(jnp.zeros_like, after), after)
            neighbours = (before, after)
        own_power = jnp.where(is_last, power, 1).astype(float)
        site = _Site(model, take(past.slots, place), own_power, following, ~is_last)

        # Proposals are fitted by regression on the neighbours, which differ between particles.
        known, values = jax.vmap(positions.flatten)(neighbours), jax.vmap(positions.flatten)(now)
        whole = np.append(np.zeros(known.shape[1], bool), positions.is_whole(take(now, 0)))
        fits = fit_folds(jnp.hstack([known, values]), weights, whole, known.shape[1])
        context = (before, after, jax.vmap(site.log_prior)(before, now) + allowance)
        own = jax.vmap(lambda key: derive(key, Stream.PART, place))(keys)
        points: Point = jax.vmap(lambda key, x, c: site.target(c).at(key, x))(own, now, context)
        stirring = Rejuvenation(kernel, fits, site.target, own, context, known)
        points, summary = stirring.run(points, adapted[place], window.num_moves, _MOST_MOVES)
        paths = jax.tree.map(lambda old, new: old.at[:, place + 1].set(new), paths, points.position)
        return paths, adapted.at[place].set(summary.adapted), valid & (summary.failed == 0)

    def visit_if_movable(place: Array, carry: tuple) -> tuple:
        step, _, source, _ = take(past.slots, place)
        moves = (source != _Source.NONE) & can_move(model, step, source == _Source.TRANSITION)
        return lax.cond(moves, lambda: visit(place, carry), lambda: carry)

    paths = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:, None]], 1), earlier, particles)
    start = (paths, past.adapted, jnp.array(True))
    paths, adapted, valid = lax.fori_loop(0, length, visit_if_movable, start)
    past = Past(jax.tree.map(lambda leaf: leaf[:, :-1], paths), past.slots, adapted)
    return Stirred(jax.tree.map(lambda leaf: leaf[:, -1], paths), past, jnp.full(len(keys), valid))
