"""A guided filter with a proposal q that the user writes, and the potential f g / q."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions import Dirac, Joint
from motes.distributions.adapters import adopt
from motes.distributions.base import Distribution, Scalar, all_of, is_observed
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.status import Fault, fault_if
from motes.proposals.base import Proposal, error_source_at
from motes.proposals.bootstrap import as_move, draw_next
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient, select


@final
class Custom(Proposal):
    """Draw from a law of your own, and weigh by transition times observation over its density.

    The law must cover every state that the model allows given the observation, and `transition`
    needs a density. A row with anything missing is drawn from the transition.

    Args:
        fn: `fn(model, x, y, step)` gives the law of the next state, from the state `x` before and
            the observation `y`.
        initial: `initial(model, y, step)` does the same at a first row that no transition leads to.
            By default that is drawn from the model's initial law.
    """

    fn: Callable[..., Any]
    initial: Callable[..., Any] | None
    acts_at_gaps: ClassVar[bool] = False

    def __init__(self, fn: Callable[..., Any], initial: Callable[..., Any] | None = None) -> None:
        self.fn = options.function(fn, "fn", "model", "x", "y", "step")
        if initial is not None:
            initial = options.function(initial, "initial", "model", "y", "step")
        self.initial = initial

    @property
    def guides_initial(self) -> bool:
        return self.initial is not None

    def check(self, timeline: Timeline) -> None:
        if self.initial is not None and timeline.data.start is not None:
            raise ValueError(
                "With Data(start=) a transition leads to the first row, so the custom proposal's "
                "`initial` would not be used. Drop it."
            )

    def feynman_kac(self, model: Model) -> BatchedFeynmanKac:
        return _CustomKernel(model, self)

    def draw(
        self, model: Model, key: PRNGKeyArray, parent: PyTree, row: Row, guide: Row
    ) -> "GuidedDraw":
        """Draw one state, from q given the complete row `guide`. `row.moves` must be a `bool`."""
        y = laws.conform(guide.y, laws.observation(model, parent, row.step).template())
        if row.moves or self.initial is None:
            q, law = self.fn(model, parent, y, guide.step), laws.transition(model, parent, row.step)
        else:
            q, law = self.initial(model, y, guide.step), laws.initial(model, row.step)
        q = adopt(q, "What a custom proposal returns")
        _require_comparable(q, law, "transition" if row.moves else "initial", parent)
        x, valid, _, _ = laws.draw_state(q, key, parent)
        x, log_q, log_f = _log_densities(q, law, x)
        proposal_ok = laws.is_valid(x) & valid & jnp.isfinite(log_q)
        return GuidedDraw(x, log_f - log_q, proposal_ok & (log_f < jnp.inf), proposal_ok)


def _require_comparable(proposal: Distribution, law: Distribution, method: str, x: PyTree) -> None:
    if not law.has_density():
        raise TypeError(
            f"Custom(fn) needs a density for `{method}`, which returns a law with none. Use "
            "motes.proposals.Laplace() for a Pushforward of normal noise, or a look-ahead."
        )
    if not (proposal.has_sampler() and proposal.has_density()):
        raise TypeError("A custom proposal needs both a sampler and a density. Use a named law.")
    if laws.describe(proposal.template()) != laws.describe(x):
        raise ValueError(
            f"The custom proposal gives states like {laws.describe(proposal.template())}, but the "
            f"model's are like {laws.describe(x)}. Give both the same structure and shapes."
        )
    templates = (jax.tree.leaves(each.template()) for each in (proposal, law))
    if any((a.dtype.kind == "f") != (b.dtype.kind == "f") for a, b in zip(*templates, strict=True)):
        raise TypeError(
            f"Only one of `{method}` and the custom proposal gives integers, so their densities "
            "cannot be compared. Use the same kind of distribution in both."
        )


def _log_densities(
    proposal: Distribution, law: Distribution, x: PyTree
) -> tuple[PyTree, Array, Array]:
    """A proposed state, and its log-densities under the proposal and under the model's law.

    The model's own Dirac parts take the place of the proposal's, which rounding would rule out.
    """
    proposal, law = proposal.given(x), law.given(x)
    if isinstance(proposal, Dirac) and isinstance(law, Dirac):
        return laws.cast(law.value, x), jnp.zeros(()), jnp.zeros(())
    if (
        isinstance(proposal, Joint)
        and isinstance(law, Joint)
        and proposal.structure == law.structure
    ):
        by_part = map(_log_densities, proposal.parts, law.parts, law.structure.flatten_up_to(x))
        values, log_q, log_f = zip(*by_part, strict=True)
        return law.structure.unflatten(values), jnp.stack(log_q).sum(), jnp.stack(log_f).sum()
    if proposal.is_singular() != law.is_singular():
        raise TypeError(
            "Only one of the model and the custom proposal has a Dirac part here, so their "
            "densities cannot be compared. Give the proposal the same Dirac parts as the model."
        )
    return x, proposal.log_prob(x), law.log_prob(x)


class GuidedDraw(NamedTuple):
    """A state drawn from q."""

    x: PyTree
    log_ratio: Scalar
    """log(f / q) at that state."""
    valid: Bool[Array, ""]
    proposal_ok: Bool[Array, ""]
    """False if it is q, and not f, that makes the state invalid."""

    def log_potential(self, model: Model, y: PyTree, step: Step) -> Scalar:
        # A state that the model rules out has no weight, whatever the observation says.
        log_g = jnp.where(
            self.log_ratio == -jnp.inf, 0, laws.log_observation(model, self.x, y, step)
        )
        return (self.log_ratio + log_g).astype(float)

    def as_move(self, log_potentials: Array, row: Row) -> Move:
        """The `Move` of a cloud of these draws."""
        error_source = fault_if(self.proposal_ok.all(), error_source_at(row), Fault.PROPOSAL)
        return Move(self.x, log_potentials, self.valid, error_source)


def is_complete(row: Row) -> Bool[Array, ""]:
    return all_of(map(is_observed, jax.tree.leaves(row.y)))


@final
class _CustomKernel(BatchedFeynmanKac):
    model: Model
    proposal: Custom

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def guided(moves: bool) -> Move:
            def move_particle(key: PRNGKeyArray, parent: PyTree) -> tuple[GuidedDraw, Scalar]:
                drawn = self.proposal.draw(self.model, key, parent, row._replace(moves=moves), row)
                return drawn, drawn.log_potential(self.model, row.y, row.step)

            drawn, log_potentials = over_particles(move_particle)(keys, parents)
            return drawn.as_move(log_potentials, row)

        def bootstrap() -> Move:
            # The derivative of a discarded draw may be NaN, and must not reach a relaxed filter's.
            model, before, step = masked_stop_gradient((self.model, parents, row.step), row.moves)
            drawn = over_particles(partial(draw_next, model, row=row._replace(step=step)))(
                keys, before
            )
            x = select(row.moves, drawn.value, parents)
            log_g = laws.log_observations(self.model, x, row).astype(float)
            return as_move(drawn._replace(value=x), log_g, row)

        branches = [bootstrap, partial(guided, True)]
        if self.proposal.initial is not None:
            branches.append(partial(guided, False))
        branch = jnp.where(row.moves, 1, 0 if self.proposal.initial is None else 2)
        return lax.switch(jnp.where(is_complete(row), branch, 0), branches)
