"""An SMC sampler's problem for a static target: a prior, a score, and MCMC moves.

At the level λ, the moves leave prior(x) h_λ(x) invariant, where the schedule gives h_λ from the
score of x.
"""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.status import Fault, MonteCarloWarning
from motes.engine.weights import Cloud
from motes.mcmc import positions
from motes.mcmc.adapters import as_kernel
from motes.mcmc.base import AdaptationParameters, Kernel, LogDensity, Point, Target
from motes.mcmc.diagnostics import warn_of_failures
from motes.mcmc.mixtures import default_kernel
from motes.mcmc.preconditioner import Preconditioner
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.priors.scales import Prior
from motes.runtime.sharding import sharded_map
from motes.runtime.warning import warn
from motes.tempering.rejuvenation import MoveSummary, Rejuvenation, fit_folds
from motes.tempering.schedules import Schedule
from motes.tempering.smc_sampler import SMCProblem, SMCState
from motes.tempering.stage import Rejuvenated, chain_places

# A random walk needs about 7 moves for each entry to forget its start, and more with several modes.
_MOVES_PER_ENTRY, _SPARE_MOVES = 30, 50
_POOR_MIXING = 0.02
# A cloud has collapsed if the range of some entry is within so many rounding errors.
_FEWEST_ROUNDINGS = 4


class Particle(NamedTuple):
    position: PyTree
    log_prior: Scalar
    score: Scalar


@final
class StaticProblem(SMCProblem):
    """Particles carry their prior density and score, so a new level costs no evaluation."""

    prior: Prior
    score: LogDensity
    kernel: Kernel | None
    num_moves: int | None = eqx.field(static=True)
    waste_free: bool = eqx.field(static=True)

    def __init__(
        self, prior: Any, name: str, score: LogDensity, move: Any, num_moves: Any, waste_free: Any
    ) -> None:
        self.kernel = None if move is None else as_kernel(move, "move")
        self.prior = Prior(prior, name, self.kernel is None or not self.kernel.has_units())
        self.score, self.waste_free = score, options.flag(waste_free, "waste_free")
        self.num_moves = None if num_moves is None else options.whole_number(num_moves, "num_moves")

    def at(self, key: PRNGKeyArray, position: PyTree) -> Particle:
        position, value = self.prior.evaluated(position)
        log_prior, score = self.prior.log_density(position), self.score(key, value)
        return Particle(position, log_prior, jnp.where(log_prior == -jnp.inf, -jnp.inf, score))

    def values(self, particles: Particle) -> PyTree:
        return jax.vmap(self.prior.value)(particles.position)

    def _kernel(self, particles: Particle) -> Kernel:
        return self.kernel or default_kernel(take(particles.position, 0))

    def draw(self, keys: PRNGKeyArray) -> Rejuvenated:
        def draw_particle(key: PRNGKeyArray) -> tuple[Particle, Array]:
            position, valid = self.prior.draw(key)
            particle = self.at(derive(key, Stream.TARGET), position)
            return particle, valid & (particle.log_prior < jnp.inf)

        particles, valid = sharded_map(draw_particle)(keys)
        summary = MoveSummary.fresh(jnp.zeros(self._kernel(particles).num_adapted()))
        return Rejuvenated(particles, particles.score, valid, Fault.INITIAL, summary)

    def fits(self, cloud: Cloud) -> Preconditioner:
        values, is_integer = positions.by_chain(cloud.particles.position)
        return fit_folds(values, cloud.weights, is_integer)

    def num_chains(self, size: int) -> int | None:
        if not self.waste_free:
            return None
        if self.num_moves is None:
            return max(math.isqrt(size) // 2, 2)
        if size < 2 * (self.num_moves + 1):
            raise ValueError(
                f"{size:,} particles cannot hold two waste-free chains of {self.num_moves:,} "
                "moves. Lower `num_moves`, or raise `num_particles`."
            )
        return size // (self.num_moves + 1)

    def rejuvenate(
        self,
        keys: PRNGKeyArray,
        parents: Particle,
        cloud: Cloud,
        schedule: Schedule,
        level: Scalar,
        adapted: AdaptationParameters,
    ) -> Rejuvenated:
        def log_target(particle: Particle) -> tuple[Scalar, tuple[Scalar, Scalar]]:
            _, log_prior, score = particle
            log_factor = schedule.log_ratio(schedule.first(), level, score)
            return log_prior + log_factor, (log_prior, score)

        target = Target(lambda key, x: log_target(self.at(key, x)), self.score.is_estimate)
        points, size = Point(parents.position, *log_target(parents)), len(keys)
        rejuvenation = Rejuvenation(self._kernel(parents), self.fits(cloud), lambda _: target, keys)
        if (count := self.num_chains(size)) is None:
            limit = _MOVES_PER_ENTRY * positions.size_of(parents.position) // size + _SPARE_MOVES
            points, summary = rejuvenation.run(points, adapted, self.num_moves, limit)
        else:
            # Waste-free: run one chain from each resampled particle, and keep all its states.
            chains, indices = chain_places(size, count)
            starts = np.flatnonzero(indices == 0)
            rejuvenation = rejuvenation._replace(keys=keys[:count])
            points, summary = rejuvenation.chains(take(points, starts), adapted, indices.max() + 1)
            points = jax.tree.map(lambda leaf: leaf[indices, chains], points)
        particles = Particle(points.position, *points.extra)
        return Rejuvenated(particles, particles.score, jnp.ones(size, bool), aux=summary)

    def is_stuck(self, particles: Particle) -> Bool[Array, ""]:
        def has_collapsed(leaf: Array) -> Array:
            limits, low, high = jnp.finfo(leaf.dtype), leaf.min(0), leaf.max(0)
            resolution = _FEWEST_ROUNDINGS * limits.eps * jnp.abs(high) + math.sqrt(limits.tiny)
            return jnp.any(high - low <= resolution)

        reals = filter(eqx.is_inexact_array, jax.tree.leaves(particles.position))
        return jnp.any(jnp.array([False, *map(has_collapsed, reals)]))

    def warn_of_poor_moves(self, state: SMCState) -> None:
        """Warn of moves that went badly, in a concrete run that finished."""
        warn_of_failures(state.failed, self.score.name)
        leaves = jax.tree.leaves(state.weighted.particles.position)
        # An integer that never moves may be right, since the target may allow only one value.
        if float(state.least_mixing) < _POOR_MIXING and all(map(eqx.is_inexact_array, leaves)):
            warn(
                "At some stage the moves hardly shifted the particles, so the results may rest on "
                "few of them. Raise `num_moves`, or try another `move`, such as motes.mcmc.MALA() "
                "with its step size left to be tuned.",
                MonteCarloWarning,
            )
