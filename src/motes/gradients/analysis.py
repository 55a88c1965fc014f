"""Analysis of how the likelihood depends on what is differentiated, before any gradient is taken.

An estimator is silently wrong if a parameter moves an edge of a density's support, acts only
through something discrete, or moves a jump. The first two show in the traced model, and
`motes.gradients.jumps` finds the third.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import laws
from motes.core.dependence import STEP_FUNCTIONS, Dependency, contains, trace_dependencies, union
from motes.core.model import Model
from motes.core.parameters import parameters
from motes.core.timeline import Row, Timeline
from motes.distributions import Joint, Mixture
from motes.distributions.base import Distribution
from motes.gaussian.normal import flatten
from motes.gradients.jumps.search import Jump, JumpSearch
from motes.gradients.jumps.switches import DISCRETE_DRAW
from motes.gradients.jumps.traced import Part, is_named
from motes.runtime.warning import warn

Subject = tuple[Model, Timeline]

# Reverse-mode differentiation cannot enter a `while_loop` or a callback.
_BARRIERS = STEP_FUNCTIONS | {"while", "pure_callback"}
# These have branch cuts, at which they jump although their derivatives do not show it.
_CUTS = ("atan2", "atan", "rem")


class PartialGradientWarning(RuntimeWarning):
    """A gradient misses part of a parameter's effect."""


class LawDependency(NamedTuple):
    """What each part of one law depends on. A label is a name, or the index of a state's leaf."""

    edges: Dependency
    """The dependency of the bounds of the support."""
    density: Dependency
    draw: list[Dependency]
    """The dependency of each leaf of a draw."""
    choices: Dependency
    """The dependency of the log-probability of the discrete choices in a draw."""
    arguments: Dependency
    """The dependency of the arrays from which the model builds the law."""


@dataclasses.dataclass(frozen=True)
class DependencyAnalysis:
    """What a model's three laws depend on, and the checks that follow from it."""

    initial: LawDependency
    transition: LawDependency
    observation: LawDependency
    initial_has_density: bool
    transition_has_density: bool
    essential: frozenset[str]
    """The names in which a gradient must be right or fail. See `essential_names`."""
    state: PyTree
    """The shapes and dtypes of the state."""
    is_opaque: bool
    """Whether a jump could hide: in a density that the user wrote, an angle or a remainder."""
    search: JumpSearch | None = None
    """The search of the same model for jumps."""

    @property
    def is_smooth_in_state(self) -> bool:
        """Whether moving a real leaf of the state shows no jump in any later density."""
        leaves = enumerate(jax.tree.leaves(self.state))
        real = {index for index, leaf in leaves if leaf.dtype.kind == "f"}
        all_laws = (self.initial, self.transition, self.observation)
        edges = union([law.edges for law in all_laws])
        rough = union([law.arguments for law in all_laws]).rough | edges.rough | edges.smooth
        if self.is_opaque or rough & real:
            return False
        return self.search is None or not self.search.switches_on_state(DENSITIES)

    def through(self, dependency: Dependency, states: list[Dependency]) -> Dependency:
        """The names in `dependency`, with those that arrive in it by way of the state's leaves."""

        def leaves(labels: frozenset[Hashable]) -> Dependency:
            return union([states[label] for label in labels if isinstance(label, int)])

        return union(
            [direct(dependency), leaves(dependency.smooth), leaves(dependency.rough).roughened()]
        )

    def along_paths(self) -> list[Dependency]:
        """The names that reach each leaf of the state through draws, over any number of steps."""
        states = self.initial.draw
        while True:
            moved = [self.through(leaf, states) for leaf in self.transition.draw]
            updated = [union(pair) for pair in zip(states, moved, strict=True)]
            if updated == states:
                return states
            states = updated

    def jumps_in(self, parts: Collection[Part], states: list[Dependency] | None) -> list[Jump]:
        """The jumps in these parts that a parameter moves, itself or by way of `states`."""
        if self.search is None:
            return []
        return self.search.moved(parts, lambda leaf: states[leaf].smooth if states else frozenset())

    def jumps_along_draws(self) -> list[Jump]:
        """The jumps that an estimator would miss if it differentiated through the draws."""
        return self.jumps_in(_ALONG_DRAWS, self.along_paths())

    def _draw_dependencies(self) -> tuple[Dependency, Dependency]:
        """What the objective and the observation's edges depend on, through the draws."""
        choices = [law.choices for law in (self.initial, self.transition, self.observation)]
        objective, states = union([choices, self.observation.density]), self.along_paths()
        return self.through(objective, states), self.through(self.observation.edges, states)

    def draws_are_differentiable(self) -> bool:
        """Whether `check_draws` would neither refuse nor warn."""
        objective, edges = self._draw_dependencies()
        refused = (edges.smooth | (objective.rough - objective.smooth)) & self.essential
        return not refused and not self.jumps_along_draws()

    def check_draws(self, *, blind: str | None = None) -> frozenset[Hashable]:
        """`check_dependency` for an estimator that differentiates through the draws.

        It also warns of any jumps. An estimator that ignores the probabilities of discrete draws
        passes `blind`, which ends the error message for a parameter that sets one.
        """
        all_laws = (self.initial, self.transition, self.observation)
        states, choices = self.along_paths(), union([law.choices for law in all_laws])
        biased = frozenset() if blind is None else self.through(choices, states).smooth
        if refused := biased & self.essential:
            raise ValueError(
                f"{listing(refused)} sets the odds of a discrete draw, which {blind} {_HOLD_FIXED}"
            )
        biased |= self.check_dependency(*self._draw_dependencies())
        jumps, remedy = self.jumps_along_draws(), ""
        if self.transition_has_density and jumps and not self.jumps_in(DENSITIES, None):
            remedy = "Use ParticleFilter() and gradients.Backward(), which holds the states still."
        elif not any(jump.is_direct or jump.method == "initial" for jump in jumps):
            remedy = (
                f"Fit with {_NO_GRADIENT} Or, if you can, give `transition` a density with no "
                "Dirac in it, so that a particle filter's default gradient holds the states still."
            )
        warn_of(jumps, remedy)
        return biased

    def check_dependency(self, total: Dependency, edges: Dependency) -> frozenset[Hashable]:
        """Refuse a parameter whose derivative would be wrong, and return any such constants.

        `total` is the dependency of the estimator's objective, and `edges` that of the
        observation's support.
        """
        if moving := edges.smooth & self.essential:
            raise ValueError(
                f"{listing(moving)} would move an edge of the support of `observation`, as "
                "in a Uniform, and no particle gradient sees the effect of that. Use a law with "
                f"a fixed support, such as Normal or StudentT. {_HOLD_FIXED}"
            )
        if unreached := (total.rough - total.smooth) & self.essential:
            raise ValueError(
                f"No gradient reaches {listing(unreached)}, which acts on the data only through a "
                f"discrete draw, a comparison, a rounding, a while_loop or a callback. {_REMEDY} "
                f"{_HOLD_FIXED}"
            )
        return edges.smooth | (total.rough - total.smooth)


DENSITIES = tuple(Part(method, "density") for method in ("initial", "transition", "observation"))
"""The parts that an estimator differentiates if it holds the states fixed."""
_ALONG_DRAWS = (
    *(Part(law, aspect) for law in ("initial", "transition") for aspect in ("draw", "choices")),
    Part("observation", "density"),
)

_NO_GRADIENT = "motes.estimators.IteratedFiltering(), which needs no gradient."
_REMEDY = (
    "Write a discrete draw as one of motes.distributions, rather than inside a Simulator, or fit "
    f"with {_NO_GRADIENT}"
)
_HOLD_FIXED = "Or hold it fixed, with `fixed=` in motes.fit or with jax.lax.stop_gradient."


def warn_of(jumps: list[Jump], remedy: str = "") -> None:
    """Warn that a gradient misses these jumps, if there are any."""
    if not jumps:
        return
    proven = [jump for jump in jumps if jump.is_proven]
    causes = dict.fromkeys(f"{jump.cause} in `{jump.method}`" for jump in proven or jumps)
    way = "" if any(jump.is_direct for jump in jumps) else ", by way of the state"
    verdict = "The model jumps there, so the gradient is biased."
    if not proven:
        verdict = (
            "A numerical test could not tell whether the model jumps there, and the gradient is "
            "biased if it does. Write a kink with jnp.maximum or jnp.abs."
        )
    if any(jump.cause == DISCRETE_DRAW for jump in jumps):
        remedy = (
            f"Return the draw's distribution, in a Joint or a Mixture, or in a Chain if it "
            f"depends on another. Or fit with {_NO_GRADIENT}"
        )
    names = frozenset().union(*(jump.names for jump in jumps))
    warn(
        f"The gradient in {listing(names)} misses its effect through {' and '.join(causes)}"
        f"{way}. {verdict} {remedy or f'Fit with {_NO_GRADIENT}'}",
        PartialGradientWarning,
    )


def direct(dependency: Dependency) -> Dependency:
    """The names in `dependency`, leaving out what comes by way of the state."""
    sides = (dependency.smooth, dependency.rough)
    return Dependency(*(frozenset(x for x in side if isinstance(x, str)) for side in sides))


def listing(names: frozenset[Hashable]) -> str:
    """The names in backticks, for a message."""
    return ", ".join(f"`{name}`" for name in sorted(map(str, names)))


def leaf_names(free: Subject) -> list[str]:
    """A name for each leaf of a model and a series."""
    names = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(free[0])]
    return names + ["data"] * len(jax.tree.leaves(free[1]))


def essential_names(free: Subject) -> frozenset[str]:
    """The leaves in which a gradient must be right or fail: parameters and data, if any are free.

    `jax.grad` differentiates a model's constants too. If the derivative in one of those would be
    wrong, only that derivative is NaN.
    """
    names = frozenset(leaf_names(free))
    return names & {"data", *(parameter.name for parameter in parameters(free[0]))} or names


def essential_leaves(tree: Subject, essential: frozenset[str]) -> list[Array]:
    pairs = zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
    return [leaf for name, leaf in pairs if name in essential]


def _hides_density(law: Distribution) -> bool:
    if isinstance(law, Joint | Mixture):
        return any(map(_hides_density, law.parts))
    return law.has_density() and not is_named(law)


def _is_opaque(make_law: Callable[[], Distribution]) -> bool:
    program = jax.make_jaxpr(lambda: _arguments(make_law()))().jaxpr
    return _hides_density(make_law()) or any(contains(program, name) for name in _CUTS)


def _arguments(law: Distribution) -> list[Array]:
    return jax.tree.leaves(eqx.filter(law, eqx.is_array))


def _observation_given(model: Model, x: PyTree, row: Row) -> Distribution:
    law = laws.observation(model, x, row.step)
    return law.given(laws.conform(row.y, law.template())) if law.has_density() else law


def analyse(free: Subject, rest: Subject) -> DependencyAnalysis:
    """Trace the model, split by `eqx.partition` into what is differentiated and what is not."""
    template = laws.state_template(*eqx.combine(free, rest))
    has_density: list[bool] = []
    opaque: list[bool] = []

    def parts(free: Subject, x: PyTree) -> list[tuple]:
        model, timeline = eqx.combine(free, rest)
        row, key, zero = timeline.row(0), jax.random.key(0), jnp.zeros(())
        outputs = []
        for law in (laws.initial(model, timeline.opening()), laws.transition(model, x, row.step)):
            has_density.append(laws.is_regular(law))
            value, _, choices, _ = laws.draw_state(law, key, template)
            density = law.log_prob(x) if has_density[-1] else zero
            # The parts of a Chain read the new state, for which the old one stands in.
            known = law.given(x)
            outputs.append(
                (known.bounds(), density, jax.tree.leaves(value), choices, _arguments(known))
            )
        law = laws.observation(model, x, row.step)
        opaque.append(_is_opaque(lambda: laws.transition(model, x, row.step).given(x)))
        opaque.append(_is_opaque(lambda: _observation_given(model, x, row)))
        if (first := laws.initial(model, timeline.opening())).given(x) is not first:
            opaque.append(_is_opaque(lambda: first.given(x)))
        density = laws.log_observation(model, x, row.y, row.step) if law.has_density() else zero
        if law.has_sampler() and not laws.is_regular(law):
            # A filter that uses the observation's moments depends on whatever a draw depends on.
            density += flatten(law.sample(key)).sum()
        known = _observation_given(model, x, row)
        return [*outputs, (known.bounds(), density, [], zero, _arguments(known))]

    labels = [*leaf_names(free), *range(len(jax.tree.leaves(template)))]
    initial, transition, observation = (
        LawDependency(union(edges), density, draw, choices, union(arguments))
        for edges, density, draw, choices, arguments in trace_dependencies(
            parts, (free, template), labels, _BARRIERS
        )
    )
    essential = essential_names(free)
    facts = (has_density[0], has_density[1], essential, template, any(opaque))
    return DependencyAnalysis(
        initial, transition, observation, *facts, JumpSearch(free, rest, essential)
    )
