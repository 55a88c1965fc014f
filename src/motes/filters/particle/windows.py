"""MCMC moves of each particle's last L states, for resample-move (Gilks and Berzuini 2001).

A move is one Metropolis-within-Gibbs scan, from s = t - L + 1 up to t. Each x_s takes MCMC steps
that leave its full conditional invariant:

    π(x_s) ∝ f(x_s | x_{s-1}) g(y_s | x_s) f(x_{s+1} | x_s)        for s < t
    π(x_t) ∝ f(x_t | x_{t-1}) g(y_t | x_t)^λ

The temperature λ is 1, except in `tempered.py`. For the first state μ replaces f, and if μ has no
density that state is not moved. The proposals are tuned from the cloud, by regressing x_s on its
neighbours, as `tempering/rejuvenation.py` describes.
"""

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
from motes.mcmc.mixtures import default_kernel
from motes.mcmc.window import Window
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.runtime import needs
from motes.runtime.tracing import masked_stop_gradient, select
from motes.tempering.rejuvenation import Rejuvenation, fit_folds

_MOST_MOVES = 20
# A proposal whose log prior density is this far below the current state's is far out in a tail. If
# the model overflows there, the proposal is rejected and no fault is reported.
_IMPLAUSIBLE = 30


class Source(enum.IntEnum):
    """The law from which a state in the window was drawn; NONE for a slot not yet filled."""

    NONE = 0
    INITIAL = 1
    TRANSITION = 2


class Slot(NamedTuple):
    """The time step, observation and prior law of one state in the window."""

    step: Step
    y: PyTree
    source: Int32[Array, ""]
    is_seen: Bool[Array, ""]
    """Whether `y` was observed. Integer observations cannot mark that with NaN."""

    @classmethod
    def of(cls, row: Row) -> "Slot":
        source = jnp.where(row.moves, Source.TRANSITION, Source.INITIAL).astype(jnp.int32)
        return cls(row.step, row.y, source, any_observed(row.y))


class Past(NamedTuple):
    """What a cloud carries so that its last L states can be moved."""

    earlier: PyTree
    """The L states before the present one, by particle and then time. The oldest stays fixed."""
    slots: Slot
    """One slot for each of the L states that move."""
    adapted: Float[Array, "length parameters"]
    """The kernel's adaptation parameters for each slot."""

    def followed_by(self, row: Row, parents: PyTree) -> "Past":
        """Shift the window forward by one row, for particles with these parents."""
        # Where no transition leads, a parent is the state itself, which must not guide its moves.
        parents = select(row.moves, parents, jax.tree.map(jnp.zeros_like, parents))
        earlier = jax.vmap(shift_in)(self.earlier, parents)
        return Past(earlier, shift_in(self.slots, Slot.of(row)), self.adapted)


def shift_in(stack: PyTree, item: PyTree) -> PyTree:
    """The window with its oldest entry dropped, and `item` added at the end."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), stack, item)


def _kernel(window: Window, particles: PyTree) -> Kernel:
    return window.kernel or default_kernel(take(particles, 0))


def init_window(window: Window, model: Model, timeline: Timeline, cloud: Cloud, user: str) -> Cloud:
    """Add an empty window to the initial cloud. Raises if the model's states cannot be moved."""
    x, row = take(cloud.particles, 0), timeline.row(0)
    if not laws.is_regular(laws.transition(model, x, row.step)):
        raise TypeError(
            f"{user} needs a density for `transition`, which returns a Simulator, a Pushforward or "
            "a law with a deterministic part. Use ParticleFilter() with no `move`, and with "
            "motes.proposals.Laplace() if some noise is normal."
        )
    needs.window(cloud.particles, window.length, (model, timeline, cloud))

    def blank(state: Array) -> Array:
        return jnp.zeros_like(state, shape=(len(state), window.length, *state.shape[1:]))

    slot = Slot(timeline.opening(), row.y, jnp.int32(Source.NONE), jnp.array(False))
    slots = jax.tree.map(lambda leaf: lax.broadcast(leaf, (window.length,)), slot)
    if timeline.moves_first:
        slots = shift_in(slots, slot._replace(source=jnp.int32(Source.INITIAL)))
    adapted = jnp.zeros((window.length, _kernel(window, cloud.particles).num_adapted()))
    return cloud._replace(past=Past(jax.tree.map(blank, cloud.particles), slots, adapted))


def can_move(model: Model, step: Step, by_transition: ArrayLike) -> Bool[Array, ""]:
    """Whether the law from which a state was drawn has a density."""
    return jnp.logical_or(by_transition, laws.is_regular(laws.initial(model, step)))


class Site(NamedTuple):
    """One state of the window, whose full conditional is the target of the moves."""

    model: Model
    slot: Slot
    power: Scalar
    following: Step | None
    has_following: Bool[Array, ""]

    def log_prior(self, before: PyTree, x: PyTree) -> Scalar:
        model, step = self.model, self.slot.step

        def by_transition() -> Scalar:
            return laws.transition(model, before, step).proper_log_prob(x).astype(float)

        if not laws.is_regular(initial := laws.initial(model, step)):
            return by_transition()
        is_first = self.slot.source == Source.INITIAL
        return lax.cond(is_first, lambda: initial.proper_log_prob(x).astype(float), by_transition)

    def log_likelihood(self, x: PyTree, after: PyTree) -> Scalar:
        """The other factors of the full conditional: g to its power, and f at the next state."""
        model, (step, y, _, is_seen) = self.model, self.slot
        log_g = laws.log_observation(model, masked_stop_gradient(x, is_seen), y, step)
        log_g = jnp.where(is_seen, self.power * log_g, 0)
        if self.following is None:
            return log_g
        law = laws.transition(model, masked_stop_gradient(x, self.has_following), self.following)
        return log_g + jnp.where(self.has_following, law.proper_log_prob(after), 0)

    def target(self, context: tuple[PyTree, PyTree, Scalar]) -> Target:
        before, after, current_log_prior = context

        def log_density(key: PRNGKeyArray, x: PyTree) -> tuple[Scalar, None]:
            log_prior = self.log_prior(before, x)
            log_target = log_prior + self.log_likelihood(x, after)
            is_kept = (log_target < jnp.inf) | (log_prior > current_log_prior - _IMPLAUSIBLE)
            return jnp.where(is_kept, log_target, -jnp.inf).astype(float), None

        return Target(log_density)


StateAndPast = tuple[PyTree, PyTree]
"""Each particle's state, and the states before it."""


def with_past(cloud: Cloud) -> Cloud:
    """The cloud for a particle step, which must resample each state together with its past."""
    return cloud._replace(particles=(cloud.particles, cloud.past.earlier))


class MovedWindow(NamedTuple):
    """The particles and their earlier states after the moves."""

    particles: PyTree
    past: Past
    valid: Bool[Array, " particles"]
    """All false if the model gave NaN at a state that it could well have reached."""


def move_window(
    window: Window,
    model: Model,
    keys: PRNGKeyArray,
    parents: StateAndPast,
    past: Past,
    *,
    power: ArrayLike = 1.0,
    is_alive: Bool[ArrayLike, " particles"] = True,
) -> MovedWindow:
    """Move each state in turn, oldest first, with the newest observation raised to this power."""
    particles, earlier = parents
    kernel, length = _kernel(window, particles), window.length
    weights = Weights.of(jnp.where(is_alive, jnp.zeros(len(keys)), -jnp.inf))
    # A particle of zero weight must not report a fault, so all its proposals count as implausible.
    dead_offset = jnp.where(is_alive, 0, jnp.inf)

    def move_site(index: Array, carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        paths, adapted, valid = carry
        is_last, next_index = index == length - 1, jnp.minimum(index + 1, length - 1)
        before, current, after = (
            jax.tree.map(lambda leaf, at=at: leaf[:, at], paths)
            for at in (index, index + 1, next_index + 1)
        )
        following, neighbours = None, before
        if length > 1:
            following = take(past.slots.step, next_index)
            after = select(is_last, jax.tree.map(jnp.zeros_like, after), after)
            neighbours = (before, after)
        site_power = jnp.where(is_last, power, 1).astype(float)
        site = Site(model, take(past.slots, index), site_power, following, ~is_last)

        # Proposals are fitted by regression on the neighbours, which differ between particles.
        known = jax.vmap(positions.flatten)(neighbours)
        values = jax.vmap(positions.flatten)(current)
        is_integer = np.append(
            np.zeros(known.shape[1], bool), positions.integer_mask(take(current, 0))
        )
        fits = fit_folds(jnp.hstack([known, values]), weights, is_integer, known.shape[1])
        context = (before, after, jax.vmap(site.log_prior)(before, current) + dead_offset)
        site_keys = jax.vmap(lambda key: derive(key, Stream.PART, index))(keys)
        points: Point = jax.vmap(lambda key, x, c: site.target(c).at(key, x))(
            site_keys, current, context
        )
        rejuvenation = Rejuvenation(kernel, fits, site.target, site_keys, context, known)
        points, summary = rejuvenation.run(points, adapted[index], window.num_moves, _MOST_MOVES)
        paths = jax.tree.map(lambda old, new: old.at[:, index + 1].set(new), paths, points.position)
        return paths, adapted.at[index].set(summary.adapted), valid & (summary.failed == 0)

    def move_site_if_possible(index: Array, carry: tuple) -> tuple:
        step, _, source, _ = take(past.slots, index)
        moves = (source != Source.NONE) & can_move(model, step, source == Source.TRANSITION)
        return lax.cond(moves, lambda: move_site(index, carry), lambda: carry)

    paths = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:, None]], 1), earlier, particles)
    start = (paths, past.adapted, jnp.array(True))
    paths, adapted, valid = lax.fori_loop(0, length, move_site_if_possible, start)
    past = Past(jax.tree.map(lambda leaf: leaf[:, :-1], paths), past.slots, adapted)
    return MovedWindow(
        jax.tree.map(lambda leaf: leaf[:, -1], paths), past, jnp.full(len(keys), valid)
    )
