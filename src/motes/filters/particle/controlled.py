"""Controlled sequential Monte Carlo (Heng, Bishop, Deligiannidis and Doucet 2020).

A twist ψ_t approximates p(y_{t:T} | x_t). Write f(ψ)(x) for the integral of ψ(x') f(x' | x). Each
iteration runs the twisted filter, and then fits new twists to its particles from t = T down:

    q(x_t | x_{t-1}) = f(x_t | x_{t-1}) ψ_t(x_t) / f(ψ_t)(x_{t-1})
    log ψ_t(x_t^i)   ≈ log g(y_t | x_t^i) + log f(ψ_{t+1})(x_t^i),      ψ_{T+1} = 1

Ours departs from the paper in four ways:

- The twisted model runs as an auxiliary filter, with proposal q and look-ahead f(ψ_t). It resamples
  on the twisted weights, but carries those of the filter, so each step needs only its own twist.
- Each iteration fits the whole twist, and not a factor that refines the last one. See `twists.py`.
- The first run uses the Laplace proposal, and not the bootstrap.
- Twists whose likelihood estimate is far below an earlier one are not used for the final run.

Before any run it tries the twists of the Laplace approximation, and keeps them if they suffice. See
`laplace_twists.py`.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Scalar
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import Run, StepResult, over_rows, run_filter
from motes.engine.step import Trigger
from motes.engine.weights import Cloud
from motes.filters.base import step_key
from motes.filters.particle import laplace_twists, twists
from motes.filters.particle.base import FeynmanKacFilter, checked_resampler
from motes.filters.particle.particle_filter import ParticleFilter, checked_trigger
from motes.filters.particle.twists import Twist
from motes.gaussian.guides import ProposalContext
from motes.gaussian.normal import flatten
from motes.gaussian.reading import Exact, UnsuitableError, refusing
from motes.lookaheads.predictions import context_of
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.numerics.small import apply, total
from motes.proposals import Laplace
from motes.proposals.noise import NoiseKernel, NoiseProposal
from motes.resamplers.base import Resampler
from motes.runtime import needs
from motes.runtime.tracing import select

_NAME = "ControlledFilter"

# By Markov's inequality, an unbiased estimate exceeds e^10 times the likelihood with probability
# under e^-10. So twists whose log-likelihood estimate is this far below an earlier one are poor.
_LARGEST_DROP = 10


class _Policy(eqx.Module):
    """A twist for each row of one series."""

    twists: Twist
    first_index: Int32[Array, ""]
    by_laplace: Bool[Array, ""]
    """Whether to draw from the Laplace proposal instead. The twists are then flat."""


@final
class ControlledFilter(FeynmanKacFilter):
    """A filter that learns proposals which use all later observations (Heng et al. 2020).

    Each row has a quadratic twist of the transition. If the transition is linear and the
    observation's log-density is concave and little skewed, as for most counts or volatility, the
    twists come from the approximation of `LaplaceFilter`, with no pilot run. Otherwise a first run
    uses the `Laplace` proposal, and each iteration fits the twists to the last run. Twists that do
    clearly worse than an earlier run are dropped.

    A last, fresh run gives an unbiased likelihood, of far less variance than the bootstrap's where
    the smoothed state has one mode. It needs what `Laplace` does, and a normal `transition`. The
    law at `Data(start=)` is not twisted, so a diffuse one costs most of the gain. Costs O(N T) in
    memory, and in time for at most `num_iterations` + 2 runs.

    Its particles follow the smoothed state, and would give poor filter means. So `motes.filter`
    takes each row's results from one more run with `Laplace`, and shifts that run's increments to
    sum to the likelihood. With `state=` the twists are fitted to the rows of each call, so pieces
    equal the whole only in expectation.

    Args:
        num_particles: N.
        num_iterations: How many times to refit the twists, where Laplace's do not suffice. With 0
            they are always Laplace's, which compiles sooner and allows as few as two particles.
        ess_threshold: As in `ParticleFilter`, on the twisted weights.
        resampler: From `motes.resamplers`; `Systematic()` by default.
    """

    num_particles: int = eqx.field(static=True)
    num_iterations: int = eqx.field(static=True)
    trigger: Trigger
    resampler: Resampler
    _policy: _Policy | None = eqx.field(repr=False)

    def __init__(
        self,
        num_particles: int = 128,
        *,
        num_iterations: int = 3,
        ess_threshold: float = 0.5,
        resampler: Resampler | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        self.num_iterations = options.whole_number(num_iterations, "num_iterations", least=0)
        self.trigger = checked_trigger(ess_threshold, None)
        self.resampler = checked_resampler(resampler)
        self._policy = None

    @property
    def is_replayable(self) -> bool:
        return True

    def fewest_particles(self, model: Model, timeline: Timeline) -> int:
        size = len(flatten(laws.any_state(model, timeline)))
        return twists.fewest_particles(size) if self.num_iterations else 2

    @classmethod
    def serves(cls, model: Model, timeline: Timeline) -> bool:
        """Whether this filter accepts the model."""
        try:
            jax.eval_shape(lambda: cls().init(model, timeline, jax.random.key(0)))
        except (TypeError, ValueError, MemoryError):
            return False
        return True

    def companion(self) -> ParticleFilter:
        return ParticleFilter(
            self.num_particles, trigger=self.trigger, resampler=self.resampler, proposal=Laplace()
        )

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        x = laws.any_state(model, timeline)
        remedy = "Use ParticleFilter(), with motes.proposals.Laplace() if some noise is normal."
        with refusing("transition", f"{_NAME} needs a normal transition", lambda _: remedy):
            Exact().read(laws.transition(model, x, timeline.row(0).step))
        if self.num_particles < (fewest := self.fewest_particles(model, timeline)):
            raise ValueError(
                f"{_NAME} fits its twists to the particles, and needs at least {fewest} of them "
                "for a state of this size. Raise `num_particles`."
            )
        needs.twists(x, self.num_particles, timeline.num_rows, (model, timeline, key))
        return super().init(model, timeline, key)

    def plan(
        self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Cloud
    ) -> "ControlledFilter":
        # The estimate is unbiased for any twists, so no derivative needs to pass through them.
        arrays, rest = eqx.partition((model, timeline, belief), eqx.is_inexact_array)
        model, timeline, belief = eqx.combine(lax.stop_gradient(arrays), rest)
        first_index = timeline.row(0).step.index

        def with_policy(twists: Twist, by_laplace: Array) -> ControlledFilter:
            policy = _Policy(twists, first_index, by_laplace)
            return eqx.tree_at(
                lambda controlled: controlled._policy, self, policy, is_leaf=lambda x: x is None
            )

        def iterate(iteration: Array, carry: tuple[Twist, tuple[Twist, Array], Scalar]) -> tuple:
            trial, accepted, best = carry
            algorithm = with_policy(trial, iteration == 0)
            pilot_key = derive(key, Stream.PILOT, iteration)
            # Run the filter with the trial twists.
            end, history = run_filter(
                lambda cloud, row: algorithm.step(model, step_key(pilot_key, row.step), cloud, row),
                Run.of(belief),
                timeline,
                keep=lambda run, _: (run.belief.particles, run.belief.weights.log),
                lanes=self.num_particles,
            )
            log_likelihood = end.log_likelihood()
            # Accept them unless they did clearly worse than an earlier run.
            accepted = select(
                log_likelihood > best - _LARGEST_DROP, (trial, iteration == 0), accepted
            )
            # Refit, except after the last pilot run.
            trial = lax.cond(
                iteration < self.num_iterations,
                lambda: _fit_backwards(model, timeline, key, history),
                lambda: trial,
            )
            return trial, accepted, jnp.fmax(best, log_likelihood)

        flat = Twist.flat(len(flatten(take(belief.particles, 0))))
        flat = jax.tree.map(lambda leaf: lax.broadcast(leaf, (timeline.num_rows,)), flat)
        accepted, num_runs = (flat, jnp.array(True)), self.num_iterations + 1
        if not self.num_iterations or laplace_twists.may_suffice(model, timeline, belief):
            found, is_usable, suffices = laplace_twists.twists(model, timeline, belief)
            accepted = select(is_usable, found, flat), ~is_usable
            if not self.num_iterations:
                return with_policy(*accepted)
            num_runs = jnp.where(suffices, 0, num_runs)
        start = (flat, accepted, jnp.full((), -jnp.inf, float))
        return with_policy(*lax.fori_loop(0, num_runs, iterate, start)[1])

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        assert self._policy is not None, "The filter must be planned first."
        twist = take(self._policy.twists, row.step.index - self._policy.first_index)
        return _TwistedModel(model, twist, self._policy.by_laplace)


def _log_expected_twist(
    twist: Twist, model: Model, key: PRNGKeyArray, particles: PyTree, row: Row
) -> Array:
    """log f(ψ)(x) at each particle x, or 0 where that is not finite."""
    log_expected = jax.vmap(lambda x: twist.guide(context_of(model, key, x, row))[1])(particles)
    return jnp.where(jnp.isfinite(log_expected), log_expected, 0)


def _fit_backwards(
    model: Model, timeline: Timeline, key: PRNGKeyArray, history: tuple[PyTree, Array]
) -> Twist:
    """Twists that approximate the likelihood of each row and all later ones, given its state."""

    def visit(carry: tuple[Twist, Row], row: Row, cloud: tuple[PyTree, Array]) -> tuple:
        (particles, log_weights), (next_twist, next_row) = cloud, carry
        log_future = _log_expected_twist(next_twist, model, key, particles, next_row)
        targets = laws.log_observations(model, particles, row) + log_future
        twist = twists.fit(jax.vmap(flatten)(particles), targets, log_weights + log_future)
        return (twist, row._replace(moves=None)), twist

    flat = Twist.flat(len(flatten(take(take(history[0], 0), 0))))
    last = timeline.row(timeline.length - 1)._replace(moves=None)
    return over_rows(visit, (flat, last), timeline, stored=history, reverse=True)[1]


@final
class _TwistedProposal(NoiseProposal):
    """The twisted transition q, as a law for the transition's normal noise."""

    twist: Twist

    def propose_noise(
        self, context: ProposalContext, normals: Array, selector: Scalar
    ) -> tuple[Array, Scalar]:
        try:
            Exact().read(context.law)
        except UnsuitableError:  # Only the initial law can be non-normal. It is not twisted.
            return normals, jnp.zeros(())
        guide, _ = self.twist.guide(context)
        noise = guide.mean + apply(guide.root, normals)
        return noise, guide.log_det + total(normals**2 - noise**2) / 2


@final
class _TwistedModel(BatchedFeynmanKac):
    """The twisted model as a guided, auxiliary filter, whose weights stay those of the filter."""

    model: Model
    twist: Twist
    by_laplace: Bool[Array, ""]

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        def by(proposal: NoiseProposal) -> Move:
            return NoiseKernel(self.model, proposal, _NAME).move(keys, parents, row)

        return lax.cond(
            self.by_laplace, lambda: by(Laplace()), lambda: by(_TwistedProposal(self.twist))
        )

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Array:
        return jnp.where(
            row.moves, _log_expected_twist(self.twist, self.model, key, cloud.particles, row), 0
        )
