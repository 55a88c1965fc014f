"""The simplex search of Nelder and Mead (1965), on a log-likelihood with fixed random numbers.

With v the worst of the P + 1 vertices and c the centroid of the others, a step tries points
c + h (c - v). It first reflects, with h = 1, and then

    expands (h = 2)                if the reflection beats the best vertex
    keeps the reflection           if it beats the second worst
    contracts outside (h = 1/2)    if it beats the worst
    contracts inside (h = -1/2)    otherwise

The better of the two points replaces v. If a contraction beats neither v nor the reflection, all
the vertices move halfway to the best instead. A simplex can flatten short of the maximum, so here
it restarts about its best vertex, until a restart gains nothing.
"""

import dataclasses
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from motes.core import options
from motes.distributions.base import Scalar
from motes.engine.status import Status
from motes.estimators.base import (
    Estimator,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    Used,
    first_that_holds,
)
from motes.estimators.gradient_ascent import ascent
from motes.estimators.objective import Objective, Theta
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients import Continuous, OptimalTransport
from motes.gradients.joint import analysis_of
from motes.gradients.relaxed import require_no_trigger
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import select

_STEPS_PER_NUMBER = 200


class _Simplex(NamedTuple):
    """A simplex, whose vertices are in order, best first, unless they are `stale`."""

    vertices: Float[Array, "vertices size"]
    values: Float[Array, " vertices"]
    stale: Bool[Array, ""]
    """Whether the vertices have yet to be evaluated."""
    restarted_at: Scalar
    """The best log-likelihood at the last restart."""
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory

    def beyond(self, share: float | Array) -> Theta:
        """The point c + h (c - v), with h = `share`."""
        centre = self.vertices[:-1].mean(0)
        return centre + share * (centre - self.vertices[-1])


@final
class DirectSearch(Estimator):
    """The simplex search of Nelder and Mead (1965), on a likelihood with no noise in it.

    A particle filter uses the same random numbers at every point, and resamples as `Continuous()`
    does, so the state must be one real number; for more, pass `gradient=OptimalTransport()` to
    `fit`, which is biased. Half of each step's relative variance is added, to correct the bias of
    the logarithm (Pitt 2002). The estimate has the Monte Carlo error of those random numbers. It
    takes no derivative, and suits up to ten or so numbers. Standard errors are measured
    afterwards, from values of the ordinary filter's likelihood.

    Args:
        num_steps: The most steps; by default 200 for each number being estimated.
        num_runs: How many runs of a particle filter to average at each point; 2 by default.
        corrects_bias: If false, maximise the plain logarithm.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    takes_panels: ClassVar[bool] = True
    takes_priors: ClassVar[bool] = True
    num_steps: int | None = eqx.field(static=True)
    num_runs: int | None = eqx.field(static=True)
    corrects_bias: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        num_steps: int | None = None,
        *,
        num_runs: int | None = None,
        corrects_bias: bool = True,
        tolerance: float = 0.2,
    ) -> None:
        self.num_steps = None if num_steps is None else options.whole_number(num_steps, "num_steps")
        self.num_runs = None if num_runs is None else options.whole_number(num_runs, "num_runs")
        self.corrects_bias = options.flag(corrects_bias, "corrects_bias")
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def _continuous(self, objective: Objective) -> Objective:
        call, relaxation = objective.call, objective.gradient or Continuous()
        if not isinstance(call.algorithm, FeynmanKacFilter):
            if not self.corrects_bias or (self.num_runs and objective.is_exact):
                name = type(call.algorithm).__name__
                raise ValueError(f"{name} has no use for `num_runs` or `corrects_bias`. Drop them.")
            return objective
        if not isinstance(relaxation, Continuous | OptimalTransport):
            raise ValueError(
                "DirectSearch needs a continuous likelihood. Drop `gradient`, or pass "
                "motes.gradients.OptimalTransport()."
            )
        analysis = analysis_of(call, objective.space)
        try:
            relaxation.check_model(analysis)
        except TypeError:
            raise TypeError(
                "DirectSearch needs a state that is one number, or any real-valued state with "
                "gradient=motes.gradients.OptimalTransport(). IteratedFiltering() takes any state."
            ) from None
        relaxation.check_filter(call.algorithm, analysis)
        require_no_trigger(call.algorithm, "DirectSearch")
        relaxed = relaxation.applied(call.algorithm, always=True, corrects_bias=self.corrects_bias)
        return dataclasses.replace(objective, call=call._replace(algorithm=relaxed), gradient=None)

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        smooth, plain = self._continuous(objective), dataclasses.replace(objective, gradient=None)
        origin = job.origin()
        ascent.check_start(plain, origin)
        num_steps = self.num_steps or _STEPS_PER_NUMBER * len(origin)
        steps = _NelderMead(
            smooth, 1 if smooth.is_exact else self.num_runs or 2, num_steps, self.tolerance
        )
        simplex = steps.init(origin)

        def estimate(simplex: _Simplex) -> FitEstimate:
            return FitEstimate.of(simplex.vertices[0], simplex, Used.SIMPLEX)

        # Another call has other random numbers, and so other values at the vertices.
        if job.state is not None:
            simplex = job.resumed(simplex)._replace(stale=jnp.array(True))
        simplex = job.run(steps.step, simplex, stage="Searching", estimate=estimate)
        return ascent.measure(plain, job, ascent.Plan(False, self.tolerance), estimate(simplex))


class _NelderMead(eqx.Module):
    """The steps of one search. Every call of the filter has one shape, and compiles once."""

    objective: Objective
    num_runs: int = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def around(self, point: Theta) -> Array:
        has_units = self.objective.space.has_units()
        lengths = jnp.where(has_units & (point != 0), jnp.abs(point) / 2, 0.5)
        return point + jnp.vstack([jnp.zeros_like(point), jnp.diag(lengths)])

    def init(self, point: Theta) -> _Simplex:
        needs.simplex(point, self.num_runs)
        unevaluated = jnp.zeros(len(point) + 1), jnp.array(True), jnp.full((), -jnp.inf, float)
        ending = (
            Termination.RUNNING.code(),
            Status.clean(),
            FitHistory.blank(self.num_steps, len(point)),
        )
        return _Simplex(self.around(point), *unevaluated, *ending)

    def step(self, simplex: _Simplex) -> _Simplex:
        def values(*runs: Array) -> tuple[Array, Status]:
            evaluations = self.objective.evaluate(*runs, scores=False)
            return evaluations.values, evaluations.status

        simplex, runs = self._reflect(simplex, *values(*self._refresh(simplex)))
        reflected = values(*runs)
        h, runs = self._expand_or_contract(simplex, *reflected)
        return self._update(simplex, reflected, h, values(*runs))

    def _runs(self, points: Array, count: Array) -> tuple[Array, Array, Array]:
        size = self.objective.size
        points = jnp.repeat(jnp.broadcast_to(points, (size + 1, size)), self.num_runs, 0)
        draws = 2**20 + jnp.tile(jnp.arange(self.num_runs, dtype=jnp.int32), size + 1)
        return points, draws, (count * self.num_runs).astype(jnp.int32)

    def _heights(self, values: Array, status: Status) -> Float[Array, " vertices"]:
        """The mean log-likelihood at each point. It is -inf where the filter failed."""
        return jnp.where(status.ok, values, -jnp.inf).reshape(-1, self.num_runs).mean(1)

    @filter_jit
    def _refresh(self, simplex: _Simplex) -> tuple[Array, Array, Array]:
        return self._runs(simplex.vertices, simplex.stale * len(simplex.values))

    @filter_jit
    def _reflect(self, simplex: _Simplex, values: Array, status: Status) -> tuple[_Simplex, tuple]:
        heights = jnp.where(simplex.stale, self._heights(values, status), simplex.values)
        simplex = _sorted(
            simplex._replace(
                values=heights, status=select(status.ok.all(), simplex.status, status.worst())
            )
        )
        return simplex, self._runs(simplex.beyond(1), jnp.int32(1))

    @filter_jit
    def _expand_or_contract(
        self, simplex: _Simplex, values: Array, status: Status
    ) -> tuple[Array, tuple]:
        """Expand, keep the reflection, or contract outside or inside."""
        beats = self._heights(values, status)[0] > simplex.values[jnp.array([0, -2, -1])]
        h = jnp.select(list(beats), [2.0, 1.0, 0.5], -0.5)
        return h, self._runs(simplex.beyond(h), h != 1)

    @filter_jit
    def _update(self, old: _Simplex, first: tuple, h: Array, second: tuple) -> _Simplex:
        reflected, second_value = self._heights(*first)[0], self._heights(*second)[0]
        takes_second = (h != 1) & (second_value > jnp.maximum(reflected, old.values[-1]))
        vertex = old.beyond(jnp.where(takes_second, h, 1))
        value = jnp.where(takes_second, second_value, reflected)
        moved = old._replace(
            vertices=old.vertices.at[-1].set(vertex), values=old.values.at[-1].set(value)
        )
        shrinks = (h < 1) & ~takes_second
        shrunk = old._replace(vertices=(old.vertices + old.vertices[0]) / 2)
        new = select(shrinks, shrunk, _sorted(moved))

        # Restart a simplex that has flattened, and stop once a restart has gained nothing.
        best, exact = new.values[0], self.objective.is_exact
        close = self.tolerance * (
            1e-3 if exact else 0.05
        ) + 4 * self.objective.space.epsilon() * jnp.abs(best)
        is_flat = best - new.values[-1] <= close
        history = old.history.after(best, new.vertices[0])
        termination = first_that_holds(
            (best == -jnp.inf, Termination.FAILED),
            (is_flat & (best - old.restarted_at <= 5 * close), Termination.CLIMBING),
            (history.length >= self.num_steps, Termination.CLIMBING),
            otherwise=Termination.RUNNING,
        )
        restarted = new._replace(vertices=self.around(new.vertices[0]), restarted_at=best)
        new = select(is_flat, restarted, new)
        return new._replace(stale=shrinks | is_flat, termination=termination, history=history)


def _sorted(simplex: _Simplex) -> _Simplex:
    order = jnp.argsort(-simplex.values)
    return simplex._replace(vertices=simplex.vertices[order], values=simplex.values[order])
