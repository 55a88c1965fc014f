"""One run of the filter at θ, as particle MCMC needs it.

It gives log p(θ) + log Z, and a draw of the last state or of the path. For particle MALA (Nemeth,
Sherlock and Fearnhead 2016) it also gives grad log p(θ) + S, where S is the same run's estimate of
the score. On a panel, log Z and S are sums over independent runs, one for each series.
"""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes import native
from motes.core import laws
from motes.core.model import Model
from motes.core.panel import model_at
from motes.distributions.base import Scalar
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.backward import Backward, FewPaths
from motes.gradients.base import ReversePassGradient, inner_product
from motes.gradients.joint import analysis_of
from motes.gradients.likelihood import chosen_gradient
from motes.gradients.reverse_pass import reverse_pass
from motes.mcmc import positions
from motes.mcmc.base import Point
from motes.numerics.keys import Stream, derive
from motes.priors.parameterisation import Position
from motes.samplers.base import InferenceProblem, first, log_joint, plain_filter
from motes.samplers.pmcmc.base import FilterEstimate, last_of, only_path, path_drawer
from motes.samplers.pmcmc.correlated import Correlated


class Wanted(NamedTuple):
    """What a run is to give beyond its likelihood and a last state."""

    path: bool = False
    score: bool = False


_NO_MORE = Wanted()


def _of_series(
    problem: InferenceProblem, call: Call, seeds: PRNGKeyArray | None, wanted: Wanted
) -> tuple[FilterEstimate, Model | None]:
    """The estimate for one series, and its score in the model's natural values."""
    if seeds is not None:
        call = call._replace(algorithm=Correlated(plain_filter(call.algorithm, "PMMH"), seeds))
    run = path = score = None
    if wanted.score:
        space = problem.series_space()
        # A jump that hides in a density would bias a non-centred score, which does no harm here.
        analysis = dataclasses.replace(analysis_of(call, space), is_opaque=False)
        gradient, _ = chosen_gradient(None, cast(FeynmanKacFilter, call.algorithm), analysis)
        gradient = FewPaths() if isinstance(gradient, Backward) else gradient
        free = eqx.filter(call.model, space.is_free()), eqx.filter(call.timeline, False)
        run, (score, *_) = native.run(
            lambda: reverse_pass(cast(ReversePassGradient, gradient), call, analysis, free),
            lanes=call.lanes,
        )
    if wanted.path:
        run, smoothed = path_drawer(call).marginals(call)
        last = last_of(path := only_path(smoothed.paths), call)
    else:
        run = run or call.run()
        last = first(run.belief.draw(derive(call.key, Stream.SAVED), 1))
    last = laws.cast(last, laws.any_state(call.model, call.timeline))
    return FilterEstimate(run.log_likelihood(), run.status, last, path, seeds), score


def evaluate_posterior(
    problem: InferenceProblem,
    key: PRNGKeyArray,
    position: Position,
    wanted: Wanted = _NO_MORE,
    seeds: PRNGKeyArray | None = None,
) -> Point:
    """Run the filter once at θ. Any `seeds` are the random numbers of correlated PMMH."""
    call, panel, prior = problem.at(position, key), problem.panel, problem.parameterisation
    if panel is None:
        estimate, score = _of_series(problem, call, seeds, wanted)
    else:
        whole = problem.whole(call)
        estimate, score = whole.each(lambda one, own: _of_series(problem, one, own, wanted), seeds)
        log_z, status = whole.total(estimate.log_likelihood, estimate.status)
        estimate = estimate._replace(log_likelihood=log_z, status=status)
    log_density = log_joint(prior.log_density(position), estimate.log_likelihood)
    if not wanted.score:
        return Point(position, log_density, estimate)

    def linearised(position: Position) -> Scalar:
        """A function with the gradient of the log-posterior, which the chain rule takes to u."""
        model, is_free = prior.model(position), prior.space.is_free()

        def along(place: Array, score: PyTree) -> Scalar:
            own = model if panel is None else model_at(panel, model, place)
            return inner_product(score, eqx.filter(own, is_free))

        if panel is None:
            return prior.log_density(position) + along(jnp.int32(0), score)
        return prior.log_density(position) + jax.vmap(along)(jnp.arange(len(panel)), score).sum()

    return Point(position, log_density, estimate, positions.flatten(jax.grad(linearised)(position)))
