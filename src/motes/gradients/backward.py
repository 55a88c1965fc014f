"""The score by Fisher's identity, on paths sampled backwards."""

from collections.abc import Hashable
from typing import NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, PyTree

from motes.core import laws
from motes.core.dependence import Reach, union
from motes.core.model import Model
from motes.core.timeline import Row, Step
from motes.distributions.base import Distribution, Scalar
from motes.engine.step import Selection
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.filters.clouds import ParticleAlgorithm
from motes.filters.particle import custom_proposal
from motes.gradients.base import Gradient, Record, Redraw, Term, pairing, real_part
from motes.gradients.survey import Survey, direct, listing
from motes.kernels import draws
from motes.kernels.ancestors import take
from motes.kernels.keys import Stream, derive, hash_counter
from motes.resamplers import Systematic
from motes.runtime.tracing import gate, select

# 2**32 over the golden ratio. Its multiples spread evenly over the 32-bit words.
_GOLDEN = np.uint32(0x9E3779B9)
# So do those of 2**32 (sqrt(2) - 1), and the two together cover the square.
_SILVER = np.uint32(0x6A09E667)


class _Paths(NamedTuple):
    """Where each path stands at one step."""

    slots: Int32[Array, " paths"]
    states: PyTree
    adjoint: PyTree | None
    """The derivative in `states` of the terms after them, if the initial law will need it."""


@final
class Backward(Gradient):
    """The mean, over N smoothed paths, of the gradient of the log-density of path and data.

    Each path steps back by one Metropolis move from its true ancestor (Dau and Chopin 2023), so
    paths do not coalesce, and the variance grows as T / N rather than T^2 / N. The bias is of
    order T / N. It needs a density for `transition`, whose support no parameter moves. Costs
    O(N T) in time. Memory is O(N T) for a short series, and O(N sqrt(T)) for a long one.
    """

    def applies(self, algorithm: ParticleAlgorithm, survey: Survey) -> bool:
        has_paths = algorithm.holds_states and survey.transition_has_density
        return has_paths and not _moving_edges(survey) & survey.essential

    def check_filter(self, algorithm: ParticleAlgorithm, survey: Survey) -> None:
        if not algorithm.holds_states:
            raise TypeError(
                f"Backward() needs whole states, which {type(algorithm).__name__} does not draw. "
                "Pass gradient=motes.gradients.MOP(1.0)."
            )
        proposal = custom_proposal(algorithm)
        if proposal is not None and proposal.initial is not None and _redraws_initial(survey):
            raise TypeError(
                "This initial law is differentiated through its own draws, which a custom proposal "
                "replaces. Drop `initial=` from it."
            )

    def check_model(self, survey: Survey) -> None:
        if not survey.transition_has_density:
            raise TypeError(
                "Backward() needs a density for `transition`, which returns a Simulator, a "
                "Pushforward or a law with a Dirac in it. Pass gradient=motes.gradients.MOP(1.0)."
            )

    def check_parameters(self, survey: Survey) -> frozenset[Hashable]:
        if moving := _moving_edges(survey) & survey.essential:
            raise ValueError(
                f"{listing(moving)} would move an edge of the support of `transition`, which "
                "Backward() cannot see. Pass gradient=motes.gradients.MOP(1.0)."
            )
        initial, later = survey.initial, (survey.transition, survey.observation)
        first = initial.choices if _redraws_initial(survey) else direct(initial.density)
        total = union([first, [route.density for route in later]])
        quantities = union([route.arguments for route in (initial, *later)])
        reaches = (total, survey.observation.edges, quantities)
        return _moving_edges(survey) | survey.judge(*(_felt(survey, reach) for reach in reaches))

    def start(self, call: Call, survey: Survey, cloud: Cloud) -> _Paths:
        key = derive(call.key, Stream.BACKWARD, -1)
        slots = Systematic().choose(key, cloud.weights.expected_offspring(), len(cloud.weights.log))
        states = take(cloud.particles, slots)
        adjoint = jax.tree.map(jnp.zeros_like, real_part(states))
        return _Paths(slots, states, adjoint if _redraws_initial(survey) else None)

    def retreat(self, call: Call, trace: _Paths, record: Record, row: Row) -> Term:
        chosen, parents = _step_back(call, trace, record.selection, row)

        def objective(model: Model, row: Row, states: tuple[PyTree, PyTree]) -> Scalar:
            moving, (before, after), step = gate((model, states, row.step), row.moves)
            moves = jnp.where(row.moves, _log_transitions(moving, before, after, step), 0)
            return jnp.mean(moves + laws.log_observations(model, states[1], row))

        def resume(derivatives: tuple[PyTree, PyTree]) -> _Paths:
            adjoint = None
            if trace.adjoint is not None:
                stayed = jax.tree.map(jnp.add, trace.adjoint, derivatives[1])
                adjoint = select(row.moves, derivatives[0], stayed)
            return _Paths(take(record.selection.ancestors, chosen), parents, adjoint)

        return Term(objective, (parents, trace.states), resume)

    def opening(self, trace: _Paths, law: Distribution, redraw: Redraw) -> Scalar:
        if trace.adjoint is None:
            return jnp.mean(jax.vmap(law.log_prob)(trace.states))
        drawn = redraw(trace.slots)
        return jnp.mean(drawn.log_choices) + pairing(trace.adjoint, drawn.value)


def _redraws_initial(survey: Survey) -> bool:
    """Whether the initial law must be differentiated through its draws, as a Dirac must."""
    return not survey.initial_has_density or bool(survey.initial.edges.smooth)


def _felt(survey: Survey, reach: Reach) -> Reach:
    """The names in `reach` when the path is held still, but for a first state that is redrawn."""
    return survey.through(reach, survey.initial.draw) if _redraws_initial(survey) else direct(reach)


def _moving_edges(survey: Survey) -> frozenset[Hashable]:
    return _felt(survey, survey.transition.edges).smooth


def _log_transitions(model: Model, parents: PyTree, states: PyTree, step: Step) -> Array:
    return jax.vmap(lambda a, b: laws.transition(model, a, step).log_prob(b))(parents, states)


def _step_back(
    call: Call, paths: _Paths, selection: Selection, row: Row
) -> tuple[Int32[Array, " paths"], PyTree]:
    """For each path, a parent's slot and its state.

    The proposal is uniform over the cloud after resampling, whose weights are near enough equal to
    be left to the acceptance ratio. Only each path's own law matters to a mean over paths, so all
    share two random words: one turns the proposals, and one shifts a lattice of uniforms.
    """
    size = len(paths.slots)
    word, shift = hash_counter(call.key, Stream.BACKWARD, row.step.index)
    turn = draws.index_from_bits(word, size).astype(jnp.int32)
    pool = (selection.log_weights, selection.parents)
    own = take(pool, paths.slots)
    twice = jax.tree.map(lambda leaf: lax.collapse(lax.broadcast(leaf, (2,)), 0, 2), pool)

    def weigh(log_weights: Array, parents: PyTree) -> Array:
        return log_weights + _log_transitions(call.model, parents, paths.states, row.step)

    def propose() -> tuple[Array, tuple[Array, PyTree]]:
        if cast(ParticleAlgorithm, call.algorithm).sorts_states:
            # One turn would move every path the same way, and no N would average that out.
            words = lax.iota(jnp.uint32, size) * _SILVER + word
            slots = draws.index_from_bits(words, size).astype(jnp.int32)
            return slots, take(pool, slots)
        turned = lax.iota(jnp.int32, size) + turn
        return jnp.where(turned < size, turned, turned - size), jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, turn, size, allow_negative_indices=False),
            twice,
        )

    def metropolis() -> tuple[Array, PyTree]:
        slots, other = propose()
        uniforms = draws.uniform_from_bits(lax.iota(jnp.uint32, size) * _GOLDEN + shift)
        accepted = uniforms < jnp.exp(weigh(*other) - weigh(*own))
        return jax.vmap(select)(accepted, (slots, other[1]), (paths.slots, own[1]))

    # The first row needs no move. The branch also keeps the gathers above from fusing with the
    # densities, which XLA would then compile without vector instructions.
    return lax.cond(row.step.index > 0, metropolis, lambda: (paths.slots, own[1]))
