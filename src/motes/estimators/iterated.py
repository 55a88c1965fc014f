"""Iterated filtering."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from motes.core import options
from motes.core.parameters import Space
from motes.engine.status import Status
from motes.estimators import appraisal
from motes.estimators.drift import Drift
from motes.estimators.objective import Objective, Point
from motes.estimators.panels import PanelObjective
from motes.estimators.passes import Walk, through_panel, through_series
from motes.estimators.search import (
    Estimate,
    Estimator,
    History,
    Verdict,
    first_that_holds,
    run_search,
)
from motes.filters.base import Algorithm
from motes.filters.particle import ParticleFilter
from motes.proposals import Bootstrap
from motes.runtime.tracing import select
from motes.runtime.watch import Watch

# So many passes in a row may collapse, each with half the perturbation of the one before.
_PATIENCE = 5


def serves(algorithm: Algorithm) -> bool:
    """Whether this is a bootstrap filter."""
    if not isinstance(algorithm, ParticleFilter) or algorithm.moves_states:
        return False
    return isinstance(algorithm.proposal, Bootstrap) and algorithm.lookahead is None


class _Swarm(NamedTuple):
    points: Float[Array, "particles size"]
    estimate: Point
    drift: Drift
    failures: Int32[Array, ""]
    verdict: Int32[Array, ""]
    status: Status
    history: History


@final
class IteratedFiltering(Estimator):
    """IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), which needs only a simulator.

    Each particle carries its own parameters, which take a random walk on the unconstrained scale,
    and the filter passes over the series again and again. The walk has two parts: one that you set
    and that cools, and one that follows the swarm's own covariance, and so finds the scale of each
    parameter. The estimate is the swarm's mean over the later passes, which is off the maximum by a
    fraction of a standard error. It needs a bootstrap filter, and costs O(N T) for each pass.
    Standard errors are measured afterwards, from values of the likelihood, for up to 20 numbers.

    On a `motes.Panel` a pass takes the series in turn, and perturbs only the shared parameters and
    those of the present series (Bretó, Ionides and King 2020). Only those are resampled, too.

    Args:
        num_steps: How many passes.
        scale: The standard deviation of the first part over the whole of the first pass: a number,
            or a dict by name. By default it is 1 for a constrained parameter, and the size of its
            starting value for any other, or 1 if that is 0.
        cooling: The share of that scale that each pass hands to the next.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    takes_panels: ClassVar[bool] = True
    num_steps: int = eqx.field(static=True)
    scale: float | tuple[tuple[str, float], ...] = eqx.field(static=True)
    cooling: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        num_steps: int = 150,
        *,
        scale: float | Mapping[str, float] | None = None,
        cooling: float = 0.92,
        tolerance: float = 0.3,
    ) -> None:
        self.num_steps = options.whole_number(num_steps, "num_steps")

        def checked(value: float) -> float:
            return options.number(value, "scale", "a positive standard deviation", low=1e-30)

        if scale is None or isinstance(scale, Mapping):
            self.scale = tuple((name, checked(value)) for name, value in (scale or {}).items())
        else:
            self.scale = checked(scale)
        self.cooling = options.number(cooling, "cooling", "a share from 0 to 1", high=1)
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def _scales(self, space: Space) -> Point:
        origin, names = space.origin(), [one.name for one in space.owners()]
        if isinstance(self.scale, float):
            return jnp.full_like(origin, self.scale)
        given = dict(cast(tuple, self.scale))
        if strays := given.keys() - {one.name for one in space.free}:
            raise ValueError(
                f"`scale` names {sorted(strays)}, but the free parameters are {sorted(set(names))}."
            )
        usual = jnp.where(space.has_units() & (origin != 0), jnp.abs(origin), 1)
        chosen = np.array([given.get(name, np.nan) for name in names])
        return jnp.where(np.isnan(chosen), usual, jnp.asarray(chosen, float))

    def maximize(self, objective: Objective, watch: Watch) -> Estimate:
        self.refuse_gradient(objective)
        algorithm, origin = objective.call.algorithm, objective.space.origin()
        if not serves(algorithm):
            raise TypeError(
                "IteratedFiltering moves parameters along with the model's own draws. Use "
                "ParticleFilter(), with no proposal, look-ahead or move."
            )
        appraisal.check_start(objective)
        swarm = _Swarm(
            jnp.broadcast_to(origin, (cast(ParticleFilter, algorithm).num_particles, len(origin))),
            origin,
            Drift.start(origin),
            jnp.int32(0),
            Verdict.RUNNING.code(),
            Status.clean(),
            appraisal.blank_history(objective, self.num_steps),
        )
        scales = self._scales(objective.space)
        swarm = run_search(
            lambda old: self._advance(objective, scales, old),
            swarm,
            stage="Filtering",
            label="Filtering",
            watch=watch,
        )
        ended = swarm.verdict == Verdict.CLIMBING
        verdict = first_that_holds((ended, Verdict.RUNNING), otherwise=swarm.verdict)
        point = jnp.where(ended, swarm.drift.average, swarm.estimate)
        stop = appraisal.Stop(point, verdict, swarm.status, swarm.history)
        return appraisal.by_values(objective, stop, self.tolerance, watch)

    @eqx.filter_jit
    def _advance(self, objective: Objective, scales: Point, old: _Swarm) -> _Swarm:
        count = old.history.length
        walk, draw = Walk(scales, self.cooling**count, 0.5**old.failures), 2**20 + count
        if isinstance(objective, PanelObjective):
            found = through_panel(
                objective.panel_call_at(old.points[0], draw), objective.space, old.points, walk
            )
        else:
            call = objective.call_at(old.points[0], draw)
            found = through_series(call, objective.space, old.points, walk.root(old.points))
        moved = old._replace(
            points=found.points,
            estimate=found.mean,
            drift=old.drift.after(found.mean),
            failures=jnp.int32(0),
        )
        new = select(
            found.status.ok, moved, old._replace(failures=old.failures + 1, status=found.status)
        )
        history = old.history.after(found.log_likelihood, new.estimate)
        verdict = first_that_holds(
            (new.failures >= _PATIENCE, Verdict.FAILED),
            (history.length >= self.num_steps, Verdict.CLIMBING),
            otherwise=Verdict.RUNNING,
        )
        return new._replace(verdict=verdict, history=history)
