"""Running a kernel as a batch of chains."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.distributions.base import Distribution, mark_invalid
from motes.distributions.composed import as_law
from motes.distributions.foreign import looks_like_distribution
from motes.engine.status import Fault, MonteCarloWarning, Status, announce, fault_if, warn
from motes.kernels.keys import Stream, as_key, derive, per_particle
from motes.mcmc import convergence, positions
from motes.mcmc.base import IGNORES_ACCEPTANCE, Kernel, LogDensity, Point, Report
from motes.mcmc.foreign import as_kernel
from motes.mcmc.metropolis import RandomWalk
from motes.mcmc.results import Draws, by_entry
from motes.mcmc.warmup import Tuning
from motes.runtime import memory
from motes.runtime.loop import run_rounds
from motes.runtime.tracing import is_traced, refuse_derivatives

_ROUNDS = 20
_SHARE_FOR_SCOUT = 0.7
_WORST_R_HAT = 1.1


class _Status(Status):
    wording: ClassVar[dict[Fault, str]] = {
        Fault.INITIAL: (
            "`log_density` is NaN or infinite where a chain starts. Give an `initial` inside its "
            "support."
        )
    }


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Chains(Draws):
    """Draws from Markov chains, after their warm-up."""

    samples: PyTree
    """Like `initial`, with the chain and the draw as first axes."""
    log_density: Float[Array, "chains draws"]
    """For a `PseudoMarginal`, the estimate that each draw carries."""
    acceptance_rate: Float[Array, " chains"]
    num_failed: Int32[Array, ""]
    """Proposals that were rejected for a density of NaN or `+inf`."""
    status: Status

    def _is_batched(self) -> bool:
        return np.ndim(self.num_failed) > 0

    def _headline(self) -> str:
        chains, draws = self.log_density.shape
        rate = np.mean(self.acceptance_rate)
        headline = f"MCMC: {chains:,} x {draws:,} draws, with an acceptance rate of {rate:.2f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"


def sample(
    log_density: Any,
    initial: Any,
    kernel: Any = None,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1000,
    num_chains: int = 4,
    num_warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
) -> Chains:
    """Sample a density with Markov chains, which run as one batch.

    The chains tune the kernel together in a warm-up, which is discarded. It is then fixed, so the
    target is exactly invariant. A proposal with a density of NaN is rejected and counted. A call
    with concrete values warns of those, and of chains that disagree or never move.

    Args:
        log_density: A function of one pytree of values, up to a constant; a distribution; or a
            `PseudoMarginal`. Values off the support give `-inf`.
        initial: Where every chain starts, or a distribution or dict of them to draw each start
            from. Python numbers become floats, and integer arrays stay integers.
        kernel: `RandomWalk()` by default.
        key: A JAX random key.
        num_samples: To keep from each chain.
        num_chains: How many.
        num_warmup: Steps to tune in. By default 1,000, or 200 for each entry if more, up to 20,000.
        thin: Steps for each sample that is kept.
        progress: Whether to show progress; by default, only in a terminal.

    Raises:
        ModelError: If the density is not finite at a start. Under `jit` or `vmap`, see `status`.
    """
    if any(map(looks_like_distribution, jax.tree.leaves(initial, looks_like_distribution))):
        initial = laws.require_sampler(as_law(initial, "`initial`"), "initial")
        like = initial.template()
    else:
        like = initial = positions.as_position(initial)
    if not (size := positions.size_of(like)):
        raise ValueError("`initial` holds no values. Give a number, an array or a dict of them.")
    num_warmup = min(max(200 * size, 1000), 20_000) if num_warmup is None else num_warmup
    plan = _Plan(
        LogDensity(log_density, "log_density"),
        RandomWalk() if kernel is None else as_kernel(kernel, "kernel"),
        as_key(key),
        options.whole_number(num_samples, "num_samples"),
        options.whole_number(num_chains, "num_chains"),
        options.whole_number(num_warmup, "num_warmup", least=0),
        options.whole_number(thin, "thin"),
    )
    state = plan.start(initial)
    announce(state.status)
    state = run_rounds(
        plan.advance,
        state,
        finished=lambda state: state.step >= plan.num_steps,
        describe=lambda state: f"step {int(state.step):,} of {plan.num_steps:,}",
        label="sample",
        progress=progress,
    )
    result = plan.finish(state)
    if not is_traced(result):
        _appraise(result)
    return result


class _State(NamedTuple):
    step: Int32[Array, ""]
    points: Point
    tuning: Tuning
    kept: tuple[PyTree, Array]
    """Positions and log-densities, by draw and chain."""
    accepted: Float[Array, " chains"]
    failed: Int32[Array, ""]
    status: Status


class _Plan(eqx.Module):
    density: LogDensity
    kernel: Kernel
    key: PRNGKeyArray
    num_samples: int
    num_chains: int
    num_warmup: int
    thin: int

    @property
    def num_steps(self) -> int:
        return self.num_warmup + self.num_samples * self.thin

    @eqx.filter_jit
    def start(self, initial: PyTree) -> _State:
        target, kernel = self.density.target(), self.kernel

        def begin(key: PRNGKeyArray) -> Point:
            position = initial.sample(key) if isinstance(initial, Distribution) else initial
            position = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), position)
            kernel.check(position, target)
            return kernel.prepared(key, target.at(key, position), target)

        points = jax.vmap(begin)(per_particle(derive(self.key, Stream.INITIAL), self.num_chains))
        draw = (points.position, points.log_density)
        memory.require(
            2 * self.num_samples * memory.size_of(draw),
            f"Keeping {self.num_samples:,} samples from each of {self.num_chains:,} chains",
            "Lower `num_samples`, and raise `thin`.",
            arguments=(self, points),
        )
        points = refuse_derivatives(points, IGNORES_ACCEPTANCE)
        # An estimate may be zero by chance, and the chain then takes the first one that is not.
        usable = (points.log_density < jnp.inf) & (
            target.is_estimate | (points.log_density > -jnp.inf)
        )
        values, whole = _values(points)
        usable &= jnp.isfinite(values).all(1)
        return _State(
            jnp.int32(0),
            points,
            Tuning.at(values, whole, kernel.num_dials()),
            jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.num_samples,)), draw),
            jnp.zeros(self.num_chains),
            jnp.int32(0),
            _Status.clean().after(fault_if(~usable.all(), Fault.INITIAL), 0),
        )

    def _step(self, step: Array, state: _State) -> _State:
        target, old = self.density.target(), state.tuning
        keys = per_particle(derive(self.key, Stream.STEP, step), self.num_chains)

        def by(kernel: Kernel) -> tuple[Point, Report]:
            return jax.vmap(
                lambda key, point: kernel.step(key, point, target, old.geometry, old.dials)
            )(keys, state.points)

        if (scout := self.kernel.scout()) is self.kernel or not self.num_warmup:
            points, reports = by(self.kernel)
        else:
            is_early = step < _SHARE_FOR_SCOUT * self.num_warmup
            points, reports = lax.cond(is_early, lambda: by(scout), lambda: by(self.kernel))
        values, whole = _values(points)
        tuning = old
        if self.num_warmup:
            tuning = lax.cond(
                step < self.num_warmup,
                lambda: old.after(values, reports, whole, step, self.num_warmup),
                lambda: old,
            )
        place = jnp.maximum(step - self.num_warmup, 0) // self.thin
        kept = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, place, 0),
            state.kept,
            (points.position, points.log_density),
        )
        accepted = state.accepted + jnp.where(step < self.num_warmup, 0, reports.acceptance)
        failed = state.failed + reports.failed.sum(dtype=jnp.int32)
        return _State(step + 1, points, tuning, kept, accepted, failed, state.status)

    @eqx.filter_jit
    def advance(self, state: _State) -> _State:
        end = jnp.minimum(state.step + -(-self.num_steps // _ROUNDS), self.num_steps)
        return lax.fori_loop(state.step, end, lambda step, state: self._step(step, state), state)

    @eqx.filter_jit
    def finish(self, state: _State) -> Chains:
        samples, log_density = jax.tree.map(
            lambda leaf: mark_invalid(leaf.swapaxes(0, 1), state.status.ok), state.kept
        )
        rate = state.accepted / (self.num_samples * self.thin)
        return Chains(samples, log_density, rate, state.failed, state.status)


def _values(points: Point) -> tuple[Float[Array, "chains size"], np.ndarray]:
    one = jax.tree.map(lambda leaf: leaf[0], points.position)
    return jax.vmap(positions.flatten)(points.position), positions.is_whole(one)


def warn_of_failures(count: Array, name: str) -> None:
    if count:
        warn(
            f"`{name}` gave NaN or +inf at {int(count):,} proposals, which were rejected as if it "
            "were -inf. If they lie off its support, return -inf there; if not, the results miss "
            "that region.",
            MonteCarloWarning,
        )


def _appraise(result: Chains) -> None:
    warn_of_failures(result.num_failed, "log_density")
    if result.log_density.shape[1] < 100:  # Such short chains always disagree.
        return
    entries = by_entry(result.samples)
    r_hats = {name: np.fmax(convergence.r_hat(draws), 0) for name, draws in entries.items()}
    name = max(r_hats, key=r_hats.__getitem__)
    # Integers may rightly have nowhere to go.
    reals = by_entry(eqx.filter(result.samples, eqx.is_inexact_array))
    still = [name for name, draws in reals.items() if not np.ptp(draws, axis=1).any()]
    advice = (
        "Raise `num_warmup` and `thin`, leave step sizes to be tuned, use a less noisy estimate or "
        "MALA(), or use motes.temper if there may be several modes."
    )
    if np.min(result.acceptance_rate) * result.log_density.shape[1] < 1:
        problem = "A chain has accepted next to nothing"
    elif still:
        problem = f"`{still[0]}` never moves"
        advice = (
            "If it is a count, start it at an integer array, such as jnp.array(2). Otherwise "
            "rescale it, or check its update."
        )
    elif r_hats[name] > _WORST_R_HAT:
        problem = f"The chains disagree about `{name}`, with an R-hat of {r_hats[name]:.3g}"
    else:
        return
    warn(f"{problem}. {advice}", MonteCarloWarning)
