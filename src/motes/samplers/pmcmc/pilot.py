"""What PMMH finds out before its chains start: where, with how many particles, and by which move.

With π the posterior density of the position u, the trust-region search of `fit` gives

    m = argmax log π(u),    L L^T = (-Hessian of log π at m)^-1

Hyperparameters η are held at η_0 in that search, since a joint mode often lies where a scale is 0.
The whole approximation is then at the maximum of

    -|w|^2 / 2 + E[log p(u, η) - log p(u, η_0)],    u ~ N(m + L w, L L^T)

over w and η, with its curvature there. The mean, by cubature, keeps a scale away from 0. If that η
is far from η_0, the search is made again from halfway.

Runs at draws from that approximation give the variance v of the log-likelihood with N particles.
The filter takes N v / 0.8, for a variance a little under 1 (Pitt, Silva, Giordani and Kohn 2012).
The move is particle MALA if the score's noise is small beside the score itself.
"""

import dataclasses
import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray

from motes.distributions.base import Scalar
from motes.engine.status import Fault, Status, fault_if
from motes.estimators.base import MOST_MEASURED, FitHistory, Termination
from motes.estimators.gradient_ascent.ascent import MOST_BY_VALUES
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.gradient_ascent.stopping import GROWTH, StoppingRule
from motes.estimators.gradient_ascent.trust_region import Search, TrustRegion
from motes.estimators.objective import Objective, Theta, Trust
from motes.mcmc import positions
from motes.numerics import draws
from motes.numerics.keys import Stream, derive, per_particle
from motes.priors.modes import mode
from motes.priors.parameterisation import Parameterisation, Position
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.loop import RunProgress, run_rounds
from motes.runtime.watch import Watch
from motes.samplers.base import InferenceProblem
from motes.samplers.pmcmc.estimates import Wanted, evaluate_posterior

_NUM_TRIALS, _MOST_ROUNDS, _TOLERANCE = 16, 30, 1.0
# The search is made again until the hyperparameters move by at most _NEAR standard deviations.
_MOST_SEARCHES, _NEAR = 6, 1.5
_NUM_POINTS, _RUNS, _FIRST_DRAW = 16, 96, 2**26
_VARIANCE, _OUTLIER, _MOST_GROWTH = 0.8, 4, 8
_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 16_384
# Above this variance a filter is too far from its asymptotic rate for one measurement to do.
_TRUSTED_VARIANCE = 6.0
# The mean variance of the score's noise, where the score of a normal posterior has variance 1.
_NOISIEST_SCORE = 1.0


class Laplace(NamedTuple):
    """A normal approximation to the posterior of the flattened position."""

    mean: Theta
    root: Matrix


@final
class LogPosterior(Objective):
    """log π as a function of the flattened entries that are `moved`, with the rest at `base`."""

    problem: InferenceProblem
    base: Position
    moved: tuple[str, ...] = eqx.field(static=True)
    scores: bool = eqx.field(static=True)
    """Whether its derivative is wanted, and is then the score that particle MALA would use."""

    @classmethod
    def of(cls, problem: InferenceProblem, moved: list[str], scores: bool) -> "LogPosterior":
        origin = _origin(problem.parameterisation)
        plain = cls(
            problem.call, problem.series_space(), None, problem, origin, tuple(moved), False
        )
        return dataclasses.replace(plain, scores=scores and plain.has_scores())

    @property
    def size(self) -> int:
        return positions.size_of(self.part(self.base))

    def part(self, position: Position) -> Position:
        return {name: position[name] for name in self.moved}

    def position(self, point: Theta) -> Position:
        return self.base | positions.unflatten(point, self.part(self.base))

    def value(self, point: Theta, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        problem, position = self.problem.using(algorithm=self.call.algorithm), self.position(point)
        key = derive(self.call.key, Stream.ESTIMATOR, draw)
        if not (self.scores and self.has_particles):
            found = evaluate_posterior(problem, key, position)
        else:
            still = lax.stop_gradient(position)
            found = evaluate_posterior(problem, key, still, Wanted(score=True))
            assert found.gradient is not None
            step = positions.flatten(position) - positions.flatten(still)
            found = found._replace(log_density=found.log_density + jnp.sum(found.gradient * step))
        fault = fault_if(~jnp.isfinite(found.log_density), Fault.COLLAPSE)
        return found.log_density, found.extra.status.after(fault, 0)

    def has_scores(self) -> bool:
        """Whether a gradient is right, and comes from densities or from continuous noise."""
        if self.trust() != Trust.RIGHT:
            return False
        return self.is_exact or self.has_density() or not self.draws_counts()


_origin = light_jit(Parameterisation.origin)


@light_jit
def _trials(posterior: LogPosterior) -> Float[Array, "trials size"]:
    """The model's own values, and draws from the prior."""
    keys = per_particle(derive(posterior.call.key, Stream.STARTS), _NUM_TRIALS)
    drawn = jax.vmap(posterior.problem.parameterisation.draw)(keys)[0]
    points = jax.vmap(positions.flatten)(posterior.part(drawn))
    return points.at[0].set(positions.flatten(posterior.part(posterior.base)))


@light_jit
def _has_units(posterior: LogPosterior) -> Array:
    """Which entries are on the user's own scale, and so are no logarithms or logits."""
    values = posterior.problem.parameterisation.values(position := posterior.base)
    flags = {name: jnp.full_like(u, values[name] is u) for name, u in position.items()}
    return positions.flatten(posterior.part(flags)) > 0


def laplace(problem: InferenceProblem, watch: Watch) -> Laplace | None:
    """The quick fit, or None if it cannot start or it fails."""
    prior = problem.parameterisation
    held = [] if prior.derived else prior.hyperparameters
    posterior = LogPosterior.of(problem, [name for name in prior.names if name not in held], True)
    has_scores, trials = posterior.scores, _trials(posterior)
    if positions.integer_mask(posterior.base).any() or trials.shape[1] > (
        MOST_MEASURED if has_scores else MOST_BY_VALUES
    ):
        return None
    tried = posterior.runs(trials, jnp.arange(_NUM_TRIALS, dtype=jnp.int32), has_scores)
    if not tried.ok.any():
        return None
    start = trials[np.argmax(np.where(tried.ok, tried.values, -np.inf))]
    for _ in range(_MOST_SEARCHES):
        search = _searched(posterior, start, watch)
        is_near = search.accuracy.is_within(len(start) / 2)
        if search.termination == Termination.FAILED or not is_near:
            return None
        found = _with_hyperparameters(posterior, search.estimate(), search.basis)
        if not all(np.isfinite(part).all() for part in found):
            return None
        before = positions.flatten(posterior.position(search.estimate()))
        if np.all(np.abs(found.mean - before) <= _NEAR * np.linalg.norm(found.root, axis=1)):
            return found
        # Far from the posterior the likelihood is flatter than it is there, so a step overshoots.
        base = positions.unflatten((before + found.mean) / 2, posterior.base)
        posterior = dataclasses.replace(posterior, base=base)
        start = positions.flatten(posterior.part(base))
    return None


def _searched(posterior: LogPosterior, start: Theta, watch: Watch) -> Search:
    size = jnp.int32(posterior.num_particles)
    rule = StoppingRule(
        tolerance=jnp.asarray(_TOLERANCE, float),
        moves=jnp.asarray(True),
        measures=jnp.asarray(False),
        fewest_particles=size,
        most_particles=size,
        max_rounds=jnp.int32(_MOST_ROUNDS),
        max_work=jnp.asarray(math.inf, float),
    )
    region = TrustRegion(
        has_units=_has_units(posterior),
        key=posterior.call.key,
        rule=rule,
        epsilon=posterior.space.epsilon(),
        is_exact=posterior.is_exact,
        has_scores=posterior.scores,
        doubts_scores=False,
    )

    def round_(state: tuple[Search, Search]) -> tuple[Search, Search]:
        search, best = state
        points, numbers = region.plan(search)
        runs = posterior.resized(search.effort.num_particles).runs(
            points, numbers, posterior.scores
        )
        search = region.update(search, points, runs)
        # The score's bias may lead downhill. It falls as 1 / N, so go back with a larger filter.
        margin = 2 + 4 * np.sqrt(search.accuracy.value_variance)
        if search.height < best.height - margin and posterior.has_particles:
            effort = search.effort._replace(
                num_particles=GROWTH * size, rounds_at_size=jnp.int32(0)
            )
            # A larger filter has a less noisy value, which that of the best round may exceed.
            search = best._replace(
                effort=effort, termination=search.termination, height=best.height - margin / 2
            )
            return search, search
        return search, search if search.height >= best.height else best

    first = region.start(start, None, size, FitHistory.blank(_MOST_ROUNDS, len(start)))
    # A checkpoint keeps none of this, which follows from the arguments.
    return run_rounds(
        round_,
        (first, first),
        finished=lambda state: state[0].termination != Termination.RUNNING,
        describe=lambda state: RunProgress(f"log-posterior {float(state[0].height):.1f}"),
        stage="Finding the mode",
        watch=Watch(progress=watch.is_shown),
    )[0]


@filter_jit
def _with_hyperparameters(posterior: LogPosterior, point: Theta, basis: Matrix) -> Laplace:
    """The approximation for the whole position, from that with the hyperparameters held."""
    position, prior = posterior.position(point), posterior.problem.parameterisation
    held = {name: u for name, u in position.items() if name not in posterior.moved}
    if not held:
        return Laplace(point, basis)
    size = len(point)
    offsets = math.sqrt(size) * jnp.vstack([basis.T, -basis.T])

    def located(theta: Theta, hyperparameters: Position) -> Position:
        values = prior.values(posterior.position(theta))
        return prior.locate({name: values[name] for name in posterior.moved}, hyperparameters)

    def surrogate(both: Theta) -> Scalar:
        whitened, hyperparameters = both[:size], positions.unflatten(both[size:], held)

        def log_ratio(theta: Theta) -> Scalar:
            before = prior.log_density(posterior.position(theta))
            return prior.log_density(located(theta, hyperparameters)) - before

        ratios = jax.vmap(log_ratio)(point + basis @ whitened + offsets)
        return ratios.mean() - jnp.sum(whitened**2) / 2

    start = {"both": jnp.concatenate([jnp.zeros(size), positions.flatten(held)])}
    best = mode(lambda at: surrogate(at["both"]), start)[0]["both"]
    root = jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(surrogate)(best)))
    flags = {name: jnp.full_like(u, name in held) for name, u in position.items()}
    rows = jnp.argsort(jnp.argsort(positions.flatten(flags)))
    centre = located(point + basis @ best[:size], positions.unflatten(best[size:], held))
    return Laplace(positions.flatten(centre), root.at[:size].set(basis @ root[:size])[rows])


class Noise(NamedTuple):
    """The size of filter that suits a chain, and whether its score is worth using."""

    num_particles: int
    has_useful_score: bool


@light_jit
def scattered(laplace: Laplace, key: PRNGKeyArray) -> Float[Array, "points size"]:
    """Some draws from the approximation."""
    noise = draws.normal(derive(key, Stream.PILOT), (_NUM_POINTS, len(laplace.mean)), float)
    return laplace.mean + noise @ laplace.root.T


def measured(
    problem: InferenceProblem, points: Float[Array, "points size"], root: Matrix | None
) -> Noise:
    """Measure the filter's noise at these points. Given a `root`, measure the score's too."""
    posterior = LogPosterior.of(problem, problem.parameterisation.names, root is not None)
    size = tried = posterior.num_particles
    if posterior.is_exact or not (problem.chooses_size or posterior.scores):
        return Noise(size, posterior.scores)
    repeated = np.repeat(points, -(-_RUNS // len(points)), 0)
    numbers = _FIRST_DRAW + jnp.arange(len(repeated), dtype=jnp.int32)

    def variances(rows: Array) -> np.ndarray:
        """For each point, the variance over its runs, which is infinite if one failed."""
        values = np.asarray(rows, float).reshape(len(points), len(repeated) // len(points), -1)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(values.var(1, ddof=1).mean(1), nan=np.inf, posinf=np.inf)

    def usual(variances: np.ndarray) -> float:
        """Their mean, which a few points far out in a tail cannot rule."""
        return float(np.minimum(variances, _OUTLIER * np.median(variances)).mean())

    while True:
        runs = posterior.resized(tried := size).runs(
            jnp.asarray(repeated), numbers, posterior.scores
        )
        variance = usual(variances(runs.values))
        if not problem.chooses_size:
            break
        wanted = np.clip(
            tried * min(variance / _VARIANCE, _MOST_GROWTH), _FEWEST_PARTICLES, _MOST_PARTICLES
        )
        size = 64 * math.ceil(wanted / 64)
        if variance < _TRUSTED_VARIANCE or size in (tried, _MOST_PARTICLES):
            break
    if root is None or not posterior.scores:
        return Noise(size, False)
    return Noise(size, usual(variances(runs.scores @ root)) * tried / size < _NOISIEST_SCORE)
