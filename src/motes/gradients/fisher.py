"""Fisher's identity, and the checks that the estimators which rest on it share.

The score is the smoothed mean of the gradient in θ of the joint log-density:

    ∇l = E[∇log μ(x_0) + sum_t ∇log f(x_t | x_{t-1}) + sum_t ∇log g(y_t | x_t) | y_{0:T}]

It holds only if θ moves no edge of a support. If θ moves an edge of μ, or μ has no density, then
x_0 is differentiated through its draw instead.
"""

from collections.abc import Hashable
from typing import ClassVar

from motes.core.dependence import Dependency, union
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.analysis import DENSITIES, DependencyAnalysis, direct, listing, warn_of
from motes.gradients.base import Gradient
from motes.gradients.jumps.search import Jump
from motes.gradients.jumps.traced import Part

_USE_MOP = "Pass gradient=motes.gradients.MOP(1.0)."
_USE_DRAWS = "The draws do not jump, so use ParticleFilter() and gradient=gradients.MOP(1.0)."


class Fisher(Gradient):
    """An estimator that differentiates the densities, with the states held fixed."""

    uses_densities: ClassVar[bool] = True

    def check_filter(self, algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> None:
        if not algorithm.holds_states:
            raise TypeError(
                f"{type(self).__name__}() needs whole states, which {type(algorithm).__name__} "
                f"does not draw. {_USE_MOP}"
            )
        if algorithm.moves_states and analysis.initial_has_density and redraws_initial(analysis):
            raise TypeError(
                "A parameter moves an edge of the support of `initial`, which a filter that moves "
                "its states cannot see. Use ParticleFilter() with no `move`."
            )
        if algorithm.guides_initial and hidden_in_initial(analysis):
            raise TypeError(
                "This initial law is differentiated through its own draws, which a custom proposal "
                "replaces. Drop `initial=` from it, or use ParticleFilter() with no `proposal`."
            )

    def check_model(self, analysis: DependencyAnalysis) -> None:
        if not analysis.transition_has_density:
            raise TypeError(
                f"{type(self).__name__}() needs a density for `transition`, which returns a "
                f"Simulator, a Pushforward or a law with a Dirac in it. {_USE_MOP}"
            )

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        if moving := _moving_edges(analysis) & analysis.essential:
            raise ValueError(
                f"{listing(moving)} would move an edge of the support of `transition`, which "
                f"{type(self).__name__}() cannot see. {_USE_MOP}"
            )
        initial, later = analysis.initial, (analysis.transition, analysis.observation)
        first = initial.choices if redraws_initial(analysis) else direct(initial.density)
        objective = union([first, [law.density for law in later]])
        biased = analysis.check_dependency(
            _with_fixed_path(analysis, objective),
            _with_fixed_path(analysis, analysis.observation.edges),
        )
        jumps = missed_jumps(analysis)
        draws_avoid_jumps = bool(jumps) and analysis.draws_are_differentiable()
        warn_of(jumps, _USE_DRAWS if draws_avoid_jumps else "")
        return _moving_edges(analysis) | biased


def applies(algorithm: FeynmanKacFilter, analysis: DependencyAnalysis) -> bool:
    """Whether Fisher's identity can give the score of this model under this filter."""
    has_paths = algorithm.holds_states and analysis.transition_has_density
    return has_paths and not _moving_edges(analysis) & analysis.essential


def missed_jumps(analysis: DependencyAnalysis) -> list[Jump]:
    """The jumps that a parameter moves with the path fixed, apart from a redrawn first state."""
    if not redraws_initial(analysis):
        return analysis.jumps_in(DENSITIES, None)
    parts = [Part("initial", "draw"), Part("initial", "choices"), *DENSITIES[1:]]
    return analysis.jumps_in(parts, analysis.initial.draw)


def redraws_initial(analysis: DependencyAnalysis) -> bool:
    """Whether the initial law must be differentiated through its draws, as a Dirac must."""
    return not analysis.initial_has_density or bool(analysis.initial.edges.smooth)


def hidden_in_initial(analysis: DependencyAnalysis) -> frozenset[Hashable]:
    """The names whose effect on the initial law its density does not show."""
    if analysis.initial_has_density:
        return analysis.initial.edges.smooth
    drawn = direct(union([*analysis.initial.draw, analysis.initial.choices]))
    return drawn.smooth | drawn.rough


def _with_fixed_path(analysis: DependencyAnalysis, dependency: Dependency) -> Dependency:
    """The names in `dependency` when the path is held fixed, apart from a redrawn first state."""
    return (
        analysis.through(dependency, analysis.initial.draw)
        if redraws_initial(analysis)
        else direct(dependency)
    )


def _moving_edges(analysis: DependencyAnalysis) -> frozenset[Hashable]:
    return _with_fixed_path(analysis, analysis.transition.edges).smooth
