"""How the things being differentiated reach the likelihood, read before any gradient is taken.

An estimator is silently wrong if one of them moves an edge of a density's support, or acts only
through something discrete. Both show in the traced model.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from motes.core import laws
from motes.core.dependence import STEP_FUNCTIONS, Reach, trace_reach, union
from motes.core.model import Model
from motes.core.parameters import parameters
from motes.core.timeline import Timeline
from motes.distributions.base import Distribution

# Reverse-mode differentiation cannot enter a `while_loop`.
_BARRIERS = STEP_FUNCTIONS | {"while"}


class Route(NamedTuple):
    """What reaches the parts of one law. Labels are names, or the places of the state's leaves."""

    edges: Reach
    density: Reach
    draw: list[Reach]
    choices: Reach


@dataclasses.dataclass(frozen=True)
class Survey:
    """The routes into a model's three laws."""

    initial: Route
    transition: Route
    observation: Route
    initial_has_density: bool
    transition_has_density: bool
    parameters: frozenset[str]

    def through(self, reach: Reach, states: list[Reach]) -> Reach:
        """The names in `reach`, with those that arrive in it by way of the state's leaves."""
        smooth = [states[label] for label in reach.smooth if isinstance(label, int)]
        rough = [states[label].roughened() for label in reach.rough if isinstance(label, int)]
        return union([direct(reach), smooth, rough])

    def along_paths(self) -> list[Reach]:
        """The names that reach each leaf of the state through draws, over any number of steps."""
        states = self.initial.draw
        while True:
            moved = [self.through(leaf, states) for leaf in self.transition.draw]
            grown = [union(pair) for pair in zip(states, moved, strict=True)]
            if grown == states:
                return states
            states = grown

    def require_smooth(self, total: Reach, edges: Reach, estimator: str) -> None:
        """Refuse unless a derivative follows every parameter into `total`, none into `edges`."""
        if edges.smooth:
            raise ValueError(
                f"{listing(edges.smooth)} would move an edge of the support of `observation`, as "
                "in a Uniform, and no particle gradient sees the effect of that. Use a law with "
                f"a fixed support, such as Normal or StudentT. {_HOLD_FIXED}"
            )
        if stranded := (total.rough - total.smooth) & self.parameters:
            raise ValueError(
                f"No gradient reaches {listing(stranded)}, which acts on the data only through a "
                f"discrete draw, a comparison, a rounding or a while_loop, so {estimator} would "
                "give 0. Write a discrete draw as one of motes.distributions, rather than inside "
                f"a Simulator. {_HOLD_FIXED}"
            )


_HOLD_FIXED = "Or hold it fixed, with `fixed=` in motes.fit or with jax.lax.stop_gradient."


def direct(reach: Reach) -> Reach:
    """The names in `reach`, leaving out what comes by way of the state."""
    sides = (reach.smooth, reach.rough)
    return Reach(*(frozenset(x for x in side if isinstance(x, str)) for side in sides))


def listing(names: frozenset[Hashable]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(map(str, names)))


def _has_density(law: Distribution) -> bool:
    return law.has_density() and not law.is_singular()


def survey(free: tuple[Model, Timeline], rest: tuple[Model, Timeline]) -> Survey:
    """Trace the model, split by `eqx.partition` into what is differentiated and what is not."""
    model, timeline = eqx.combine(free, rest)
    template = laws.state_template(model, timeline)
    has_density: list[bool] = []

    def parts(free: tuple[Model, Timeline], x: PyTree) -> list[tuple]:
        model, timeline = eqx.combine(free, rest)
        row, key, none = timeline.row(0), jax.random.key(0), jnp.zeros(())
        found = []
        for law in (laws.initial(model, timeline.opening()), laws.transition(model, x, row.step)):
            has_density.append(_has_density(law))
            drawn = laws.draw_state(law, key, template)
            density = law.log_prob(x) if has_density[-1] else none
            found.append((law.bounds(), density, jax.tree.leaves(drawn.value), drawn.log_choices))
        edges = laws.observation(model, x, row.step).bounds()
        return [*found, (edges, laws.log_observation(model, x, row.y, row.step), [], none)]

    names = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(free[0])]
    names += ["data"] * len(jax.tree.leaves(free[1]))
    labels = [*names, *range(len(jax.tree.leaves(template)))]
    initial, transition, observation = (
        Route(union(edges), density, draw, choices)
        for edges, density, draw, choices in trace_reach(parts, (free, template), labels, _BARRIERS)
    )
    marked = frozenset(one.name for one in parameters(model))
    return Survey(initial, transition, observation, has_density[0], has_density[1], marked)
