"""Fisher's identity: the score is the smoothed mean of the gradient of the joint log-density."""

from collections.abc import Hashable

from motes.core.dependence import Reach, union
from motes.filters.clouds import ParticleAlgorithm
from motes.filters.particle import custom_proposal
from motes.gradients.base import Sweeping
from motes.gradients.jumps.search import Jump
from motes.gradients.jumps.traced import Part
from motes.gradients.survey import DENSITIES, Survey, direct, listing, warn_of

_USE_MOP = "Pass gradient=motes.gradients.MOP(1.0)."
_USE_DRAWS = "The draws do not jump, so use ParticleFilter() and gradient=gradients.MOP(1.0)."


class Fisher(Sweeping):
    """An estimator that differentiates densities, and holds the states still."""

    def check_filter(self, algorithm: ParticleAlgorithm, survey: Survey) -> None:
        if not algorithm.holds_states:
            raise TypeError(
                f"{type(self).__name__}() needs whole states, which {type(algorithm).__name__} "
                f"does not draw. {_USE_MOP}"
            )
        if algorithm.moves_states and survey.initial_has_density and redraws_initial(survey):
            raise TypeError(
                "A parameter moves an edge of the support of `initial`, which a filter that moves "
                "its states cannot see. Use ParticleFilter() with no `move`."
            )
        proposal = custom_proposal(algorithm)
        if proposal is not None and proposal.initial is not None and redraws_initial(survey):
            raise TypeError(
                "This initial law is differentiated through its own draws, which a custom proposal "
                "replaces. Drop `initial=` from it."
            )

    def check_model(self, survey: Survey) -> None:
        if not survey.transition_has_density:
            raise TypeError(
                f"{type(self).__name__}() needs a density for `transition`, which returns a "
                f"Simulator, a Pushforward or a law with a Dirac in it. {_USE_MOP}"
            )

    def check_parameters(self, survey: Survey) -> frozenset[Hashable]:
        if moving := _moving_edges(survey) & survey.essential:
            raise ValueError(
                f"{listing(moving)} would move an edge of the support of `transition`, which "
                f"{type(self).__name__}() cannot see. {_USE_MOP}"
            )
        initial, later = survey.initial, (survey.transition, survey.observation)
        first = initial.choices if redraws_initial(survey) else direct(initial.density)
        total = union([first, [route.density for route in later]])
        unseen = survey.judge(_felt(survey, total), _felt(survey, survey.observation.edges))
        jumps = missed_jumps(survey)
        is_better = bool(jumps) and survey.draws_are_differentiable()
        warn_of(jumps, _USE_DRAWS if is_better else "")
        return _moving_edges(survey) | unseen


def applies(algorithm: ParticleAlgorithm, survey: Survey) -> bool:
    has_paths = algorithm.holds_states and survey.transition_has_density
    return has_paths and not _moving_edges(survey) & survey.essential


def missed_jumps(survey: Survey) -> list[Jump]:
    """The jumps that a parameter moves although the states, but for a redrawn first, are still."""
    if not redraws_initial(survey):
        return survey.jumps_in(DENSITIES, None)
    parts = [Part("initial", "draw"), Part("initial", "choices"), *DENSITIES[1:]]
    return survey.jumps_in(parts, survey.initial.draw)


def redraws_initial(survey: Survey) -> bool:
    """Whether the initial law must be differentiated through its draws, as a Dirac must."""
    return not survey.initial_has_density or bool(survey.initial.edges.smooth)


def _felt(survey: Survey, reach: Reach) -> Reach:
    """The names in `reach` when the path is held still, but for a first state that is redrawn."""
    return survey.through(reach, survey.initial.draw) if redraws_initial(survey) else direct(reach)


def _moving_edges(survey: Survey) -> frozenset[Hashable]:
    return _felt(survey, survey.transition.edges).smooth
