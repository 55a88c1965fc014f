"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013), with each observation tempered.

Each θ-particle m has its own filter, whose estimate of p(y_{1:t} | θ^m) is Z_t^m. With p the prior
and z_t = Z_t / Z_{t-1}, the target at time t and temperature λ is π ∝ p(θ) Z_{t-1} z_t^λ.
`SMC2Steps.init` draws θ^m ~ p. Then `SMC2Steps.step` does, for each t:

    1. Step each filter, for z_t^m; λ = 0      `InnerFilter.after`, by `SMC2Steps._next_row`
    2. λ' = the largest temperature up to 1    `AdaptiveTemperatures` in tempering/schedules.py
       that keeps the ESS at its threshold
    3. w^m = W^m (z_t^m)^(λ' - λ); λ = λ'      `stage` in tempering/stage.py
       evidence *= sum_m w^m
    4. If λ = 1, go on to t + 1. Otherwise:    `SMC2Steps.step`
    5. Resample θ-particles, with filters      `stage`, by `SMC2Steps._rejuvenated`
    6. Move each by PMMH steps on π:           `Rejuvenation` in tempering/rejuvenation.py
       θ' ~ q(. | θ)                           the kernel; see mcmc/mixtures.py
       run a new filter at θ' on y_{1:t}       `InnerFilter.of`, by `SMC2Steps._target`
       accept with probability                 `accept` in mcmc/base.py
       min(1, π' q(θ | θ') / (π q(θ' | θ)))
    7. Go back to line 2

The paper always takes λ' = 1, and does lines 5 and 6 once the ESS has fallen. With tempering (Duan
and Fulop 2015) an outlier, or the first observation under a vague prior, takes several stages and
does not leave all the weight on a few θ-particles. smc2/sampler.py chooses the size of the filters.

On several devices, each holds the filters of a share of the θ-particles. All else, such as θ^m, Z^m
and W^m, is on every device. Filters cross between devices only in line 5.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes import native
from motes.accelerator import row_of_loop
from motes.distributions.base import Scalar
from motes.engine.scan import Run, advance
from motes.engine.status import Fault, Status, fault_if
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.mcmc import positions
from motes.mcmc.base import Kernel, Point, Target, accept
from motes.mcmc.mixtures import default_kernel
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.priors.parameterisation import Position
from motes.runtime import devices, memory, needs, shards
from motes.runtime.compiling import filter_jit, light_jit
from motes.runtime.sharding import Member, sharded_map
from motes.runtime.tracing import select
from motes.samplers.base import InferenceProblem, log_joint
from motes.samplers.history import History, Saver
from motes.tempering.rejuvenation import MoveSummary, Rejuvenation, fit_folds
from motes.tempering.schedules import AdaptiveTemperatures
from motes.tempering.stage import Aux, Rejuvenate, Rejuvenated, TemperingState, stage

# Moves go on until the correlation with the start would be exp(-_TARGET_MIXING), if it fell
# geometrically.
_TARGET_MIXING = 1.5
_MOVES_PER_ENTRY, _SPARE_MOVES = 4, 8
_MOST_STAGES = 200


class _SMC2Status(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.COLLAPSE: (
            "Every filter collapsed at step {step}, so the log-evidence is -inf. Check that this "
            "observation lies in the support of `observation`, or use more particles."
        ),
        Fault.UNFINISHED: (
            f"The observation at step {{step}} was not taken in after {_MOST_STAGES} stages. The "
            "model can hardly explain it, or its likelihood is unbounded: see motes.check."
        ),
    }


class InnerFilter(NamedTuple):
    """The filter of one θ-particle, after t rows."""

    run: Run
    earlier: Scalar
    """log Z_{t-1}, the log-likelihood of all rows but the last."""
    latest: Scalar
    """log z_t, the log-likelihood increment of the last row."""

    def after(self, call: Call, position: Array) -> "InnerFilter":
        """The filter after one more step, on the row with this index."""

        def stepped() -> InnerFilter:
            row = call.timeline.row(position)
            run, result = advance(call.planned(self.run).step, self.run, row)
            return InnerFilter(run, self.run.log_likelihood(), run.status.mask(result.increment))

        return native.run(stepped, lanes=call.lanes)

    @classmethod
    def of(cls, call: Call, count: Array | None) -> "InnerFilter":
        """A new filter, run on `count` rows. That may be traced, so one program serves every t."""

        def run_filter() -> InnerFilter:
            start = cls(call.init(), jnp.zeros(()), jnp.zeros(()))
            if count is None:
                return start
            return lax.fori_loop(
                jnp.int32(0), count, lambda t, old: old.after(call, row_of_loop(t)), start
            )

        return native.run(run_filter, lanes=call.lanes)


class ThetaParticle(NamedTuple):
    position: Position
    log_prior: Scalar
    filtered: InnerFilter

    def point(self, temperature: Scalar) -> Point:
        """The particle as a point of an MCMC chain, with log π at this temperature."""
        log_likelihood = self.filtered.earlier + temperature * self.filtered.latest
        extra = self.log_prior, self.filtered
        return Point(self.position, log_joint(self.log_prior, log_likelihood), extra)


class Population(NamedTuple):
    """The weighted θ-particles after `seen` rows, the last of which may be partly tempered."""

    run: Run[Cloud]
    seen: Int32[Array, ""]
    temperature: Scalar
    """The temperature λ of the last row."""
    num_stages: Int32[Array, ""]
    """How many tempering stages the last row has taken."""
    summary: MoveSummary
    """The summary of the latest rejuvenation."""
    least_mixing: Scalar
    failed: Int32[Array, ""]
    impossible: Int32[Array, ""]

    def acceptance_rate(self) -> Scalar:
        return self.summary.accepted / self.summary.num_moves


def over_filters(fn: Callable, like: PyTree, usual: Callable = jax.vmap) -> Callable:
    """`jax.vmap(fn)` over θ-particles like these, on the devices that hold their filters."""
    return _split_map(fn) if shards.holds_split(like) else usual(fn)


def _split_map(fn: Callable) -> Callable:
    return shards.split_map(fn, InnerFilter)


class Log(NamedTuple):
    """The history reported so far, which a restart with larger filters does not rewrite."""

    history: History
    length: Int32[Array, ""]


@final
class SMC2Steps(eqx.Module):
    """The fixed inputs of SMC², and its steps. The series is padded, and holds every row so far."""

    problem: InferenceProblem
    num_theta: int
    schedule: AdaptiveTemperatures
    move: Kernel | None
    num_moves: int | None
    save: Saver
    may_split: bool = False
    """Whether filters that are large enough are split among the devices."""

    @property
    def num_particles(self) -> int | None:
        return getattr(self.problem.call.algorithm, "num_particles", None)

    def can_use_devices(self) -> bool:
        """Not if the filters are native code on one host, which has threads and one memory."""
        if len(devices.pool()) == 1:
            return False
        origin, key = self.problem.parameterisation.origin(), self.problem.call.key
        member = Member.of(
            lambda key: self._theta_particle(key, origin, jnp.int32(1)), (key[None],)
        )
        return not member.has_threads()

    def _splits(self, particles: ThetaParticle) -> bool:
        return self.may_split and shards.is_worth_splitting(particles)

    def placed(self, population: Population) -> Population:
        """The population with its filters split among the devices, if that is worth while."""
        if not self._splits(population.run.belief.particles):
            return population
        return shards.split(population, InnerFilter)

    def _key(self, row: Array | int, number: Array | int) -> PRNGKeyArray:
        key = derive(self.problem.call.key, Stream.PILOT, self.num_particles or 0)
        return derive(derive(key, Stream.STEP, row), Stream.STAGE, number)

    def _kernel(self) -> Kernel:
        return self.move or default_kernel(self.problem.parameterisation.origin())

    def _theta_particle(
        self, key: PRNGKeyArray, position: Position, count: Array | None
    ) -> ThetaParticle:
        """The θ-particle at this position, with a new filter that has run on `count` rows."""
        position = lax.optimization_barrier(position)
        filtered = InnerFilter.of(self.problem.at(position, key), count)
        return ThetaParticle(
            position, self.problem.parameterisation.log_density(position), filtered
        )

    @light_jit
    def init(self) -> Population:
        def from_prior(key: PRNGKeyArray) -> tuple[ThetaParticle, Array]:
            position, valid = self.problem.undifferentiated().parameterisation.draw(key)
            return self._theta_particle(derive(key, Stream.TARGET), position, None), valid

        def draw(key: PRNGKeyArray) -> tuple[ThetaParticle, Array]:
            return native.run(lambda: from_prior(key), lanes=self.problem.call.lanes)

        one, _ = jax.eval_shape(draw, self.problem.call.key)
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.num_theta, *x.shape), x.dtype), one
        )
        splits = self._splits(like)
        needs.smc2(one, self.num_theta, len(devices.pool()) if splits else 1, self)
        keys = per_particle(self._key(-1, 0), self.num_theta)
        with memory.own_batch(needs.SMALLER_SMC2):
            particles, valid = (_split_map if splits else jax.vmap)(draw)(keys)
        run = Run.of(
            Cloud(particles, Weights.equal(self.num_theta)), fault_if(~valid.all(), Fault.INITIAL)
        )
        summary, zero = MoveSummary.fresh(jnp.zeros(self._kernel().num_adapted())), jnp.int32(0)
        run = run._replace(status=_SMC2Status.of(run.status))
        least_mixing = jnp.full((), jnp.inf, float)
        return Population(
            run,
            seen=zero,
            temperature=jnp.ones(()),
            num_stages=zero,
            summary=summary,
            least_mixing=least_mixing,
            failed=zero,
            impossible=zero,
        )

    @filter_jit
    def opened(self, population: Population) -> Log:
        """An empty history, with room for every row."""
        row = jax.eval_shape(lambda: self._row(population))
        return Log(row.blank(self.problem.call.timeline.num_rows, self), population.seen)

    def _row(self, population: Population) -> History:
        cloud, size = population.run.belief, self.num_particles
        values = jax.vmap(self.problem.parameterisation.values)(cloud.particles.position)
        means = over_filters(lambda one: one.filtered.run.belief.moments()[0], cloud.particles)
        return History.of(
            cloud._replace(particles=values),
            means(cloud.particles),
            population.run.log_likelihood(),
            self.save,
            num_particles=None if size is None else jnp.int32(size),
            acceptance_rate=population.acceptance_rate(),
        )

    def _logged(self, population: Population, log: Log) -> tuple[Population, Log]:
        is_due = (
            (population.temperature >= 1)
            & (population.seen > log.length)
            & population.run.status.ok
        )
        history = log.history.written(population.seen - 1, self._row(population), is_due)
        return population, Log(history, log.length + is_due)

    def _next_row(self, old: Population) -> Population:
        """Step every filter, and reweight by as high a power of z_t as the ESS allows."""

        def step_filter(key: PRNGKeyArray, particle: ThetaParticle) -> ThetaParticle:
            call = self.problem.at(particle.position, key)
            return particle._replace(filtered=particle.filtered.after(call, old.seen))

        def step_filters(keys: PRNGKeyArray, particles: ThetaParticle) -> Rejuvenated:
            particles = over_filters(step_filter, particles, sharded_map)(keys, particles)
            log_increments = jnp.where(
                particles.filtered.run.status.ok, particles.filtered.latest, -jnp.inf
            )
            return Rejuvenated(particles, log_increments, jnp.ones(self.num_theta, bool))

        seen = row_of_loop(old.seen) + 1
        start = old._replace(seen=seen, temperature=jnp.zeros(()), num_stages=jnp.int32(0))
        new, _ = self._stage(start, step_filters, resamples=False)
        # Parameters at which the model fails lose their weight, and are counted. If none is left,
        # the model's failure is reported, and not the collapse.
        statuses, status = new.run.belief.particles.filtered.run.status, new.run.status
        errors = jnp.where(
            statuses.is_error() & (old.run.belief.weights.log > -jnp.inf), statuses.kind, 0
        )
        kind = fault_if(~status.ok & errors.any(), errors.max(), status.kind)
        run = new.run._replace(status=_SMC2Status(kind, status.step))
        return new._replace(run=run, failed=old.failed + jnp.sum(errors > 0, dtype=jnp.int32))

    def _stage(
        self, old: Population, move: Rejuvenate[Aux], *, resamples: bool
    ) -> tuple[Population, Aux]:
        """Resample if asked, apply `move`, and reweight to the next temperature."""
        state, t = TemperingState(old.run, old.temperature, old.num_stages), old.seen - 1
        key = self._key(t, old.num_stages)
        copy = shards.resampled if shards.holds_split(old) else take
        (run, temperature, num_stages), _, aux = stage(
            state,
            self.schedule,
            move,
            key,
            index=t,
            max_stages=_MOST_STAGES,
            resamples=resamples,
            copy=copy,
        )
        return old._replace(run=run, temperature=temperature, num_stages=num_stages), aux

    def _target(self, population: Population) -> Target:
        """log π at the current time and temperature. Each evaluation runs a new filter."""

        def log_density(key: PRNGKeyArray, position: Position) -> tuple[Scalar, tuple]:
            point = self._theta_particle(key, position, population.seen).point(
                population.temperature
            )
            return point.log_density, point.extra

        return Target(log_density, self.problem.call.algorithm.is_random)

    def _rejuvenated(self, old: Population) -> Population:
        """Resample, move by PMMH, and reweight to the next temperature."""
        cloud = old.run.belief
        values, is_integer = positions.by_chain(cloud.particles.position)
        max_moves = _MOVES_PER_ENTRY * values.shape[1] + _SPARE_MOVES

        def rejuvenate(keys: PRNGKeyArray, particles: ThetaParticle) -> Rejuvenated:
            fits = fit_folds(values, cloud.weights, is_integer)
            lanes, split_map = (
                self.problem.call.lanes,
                _split_map if shards.holds_split(old) else None,
            )
            rejuvenation = Rejuvenation(
                self._kernel(),
                fits,
                lambda _: self._target(old),
                keys,
                lanes=lanes,
                split_map=split_map,
            )
            points = over_filters(lambda one: one.point(old.temperature), old)(particles)
            points, summary = rejuvenation.run(
                points, old.summary.adapted, self.num_moves, max_moves, _TARGET_MIXING
            )
            particles = ThetaParticle(points.position, *points.extra)
            valid = jnp.ones(len(keys), bool)
            return Rejuvenated(particles, particles.filtered.latest, valid, aux=summary)

        new, summary = self._stage(old, rejuvenate, resamples=True)
        of_positions, _ = summary.mixing
        return new._replace(
            summary=summary,
            least_mixing=jnp.minimum(old.least_mixing, of_positions),
            failed=old.failed + summary.failed,
            impossible=old.impossible + summary.impossible,
        )

    @light_jit
    def step(self, population: Population, log: Log) -> tuple[Population, Log]:
        """Take in rows until one stops short of λ = 1, and then rejuvenate once."""
        self.problem.undifferentiated()

        def takes_row(state: tuple[Population, Log]) -> Bool[Array, ""]:
            return (state[0].temperature >= 1) & ~self.is_finished(state[0])

        population, log = lax.while_loop(
            takes_row, lambda s: self._logged(self._next_row(s[0]), s[1]), (population, log)
        )
        # Under `vmap` both branches run, so one with nothing to do must not run its filters far.
        is_due = ~self.is_finished(population)
        moving = population._replace(seen=select(is_due, population.seen, jnp.int32(0)))
        population = lax.cond(is_due, lambda: self._rejuvenated(moving), lambda: population)
        return self._logged(population, log)

    def is_finished(self, population: Population) -> Bool[Array, ""]:
        is_done = (population.seen >= self.problem.call.timeline.length) & (
            population.temperature >= 1
        )
        return is_done | ~population.run.status.ok

    @filter_jit
    def rerun_acceptance(self, population: Population) -> Scalar:
        """The acceptance rate of a proposal that only runs the filter again."""
        particles, target = population.run.belief.particles, self._target(population)

        def acceptance(key: PRNGKeyArray, particle: ThetaParticle) -> Scalar:
            old, new = particle.point(population.temperature), target.at(key, particle.position)
            return accept(key, old, new, 0)[1].acceptance

        keys = per_particle(self._key(population.seen - 1, -population.num_stages), self.num_theta)
        rates = over_filters(acceptance, particles, sharded_map)(keys, particles)
        return jnp.sum(population.run.belief.weights.normalized() * rates)
