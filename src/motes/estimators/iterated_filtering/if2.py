"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries parameters of its own. Iteration m filters the series once:

    θ_0^i ~ N(θ^i, 0.1 V_m)              x_0^i ~ μ(. ; θ_0^i)
    θ_t^i ~ N(θ_{t-1}^i, 0.9 V_m / T)    x_t^i ~ f(. | x_{t-1}^i; θ_t^i)
    w_t^i = g(y_t | x_t^i; θ_t^i),       and the pairs (θ_t^i, x_t^i) are resampled

The last swarm of an iteration is the first of the next. As published, the perturbations cool
geometrically, V_m = diag(scale^2) cooling^(2 m), and the estimate is the mean of the last swarm.
Here V_m is the variance over a whole iteration, so that one `scale` suits a series of any length.
The paper resamples at every step, and ours when the filter's trigger fires.

With `renewal`, V_m also includes the covariance of the swarm. The swarm then settles at about a
standard error wide in every direction, whatever the units, and resampling cannot shrink it to a
point. The estimate is a Polyak average, over the iterations, of its mean over the time steps.

An iteration in which the filter fails is discarded, and tried again with half the perturbation.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from motes.core import options
from motes.core.parameters import Space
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
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.iterated_filtering.blocks import takes_copies, through_blocks
from motes.estimators.iterated_filtering.perturbed_filter import (
    Perturbation,
    through_panel,
    through_series,
)
from motes.estimators.objective import Objective, Theta, work_of
from motes.estimators.panels import PanelObjective
from motes.estimators.polyak_average import PolyakAverage
from motes.filters.particle.block import BlockFilter
from motes.numerics.small import product
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete, select

# The fit fails after this many failed iterations in a row.
_PATIENCE = 5
# The standard errors may cost this fraction of what the iterations did. The rest of that cost is
# left for the checks for ridges.
_MEASURING_SHARE = 0.55
# Those checks take whole rounds. Below this many runs they leave no room for the search's overtime.
_RUNS_FOR_OVERTIME = 100


class Swarm(NamedTuple):
    """The state of IF2 between two iterations."""

    points: Float[Array, "particles size"]
    estimate: Theta
    polyak: PolyakAverage
    failures: Int32[Array, ""]
    """How many iterations in a row have failed."""
    termination: Int32[Array, ""]
    status: Status
    history: FitHistory
    earlier_iterations: Int32[Array, ""] | int = 0
    """How many iterations earlier calls took. They count towards the cooling."""


@final
class IteratedFiltering(Estimator):
    """IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), which needs only a simulator.

    Each particle carries its own parameters, which take a random walk on the unconstrained scale,
    and each iteration filters the series once. The estimate is off the maximum by a fraction of a
    standard error. It needs a bootstrap filter, and costs O(N T) for each iteration. Standard
    errors are measured afterwards, from values of the likelihood, for up to 30 parameters. That
    is held to the cost of the iterations, though a round of runs is always finished.

    On a `motes.Panel` an iteration takes the series in turn, and perturbs only the shared
    parameters and those of the present series (Bretó, Ionides and King 2020). Only those are
    resampled, too.

    With a `BlockFilter` it is the iterated block filter (Ning and Ionides 2023). A parameter whose
    first axis is as long as the units is taken to be theirs, and is resampled with each.

    Args:
        num_steps: How many iterations.
        scale: The standard deviation of the walk over the whole of the first iteration: a number,
            or a dict by name. By default it is 1 for a constrained parameter, and the size of its
            starting value for any other, or 1 if that is 0.
        cooling: The factor by which that scale shrinks at each iteration. With no renewal the whole
            walk shrinks with it, so a hard problem needs about 0.98.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
        renewal: Whether the walk has a second part that follows the swarm's own covariance, and so
            finds the scale of each parameter. If false, the walk is that of IF2 as published.
    """

    takes_panels: ClassVar[bool] = True
    num_steps: int = eqx.field(static=True)
    scale: float | tuple[tuple[str, float], ...] = eqx.field(static=True)
    cooling: float = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    renewal: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        num_steps: int = 150,
        *,
        scale: float | Mapping[str, float] | None = None,
        cooling: float = 0.92,
        tolerance: float = 0.3,
        renewal: bool = True,
    ) -> None:
        self.renewal = options.flag(renewal, "renewal")
        self.num_steps = options.whole_number(num_steps, "num_steps")

        def checked(value: float) -> float:
            return options.number(value, "scale", "a positive standard deviation", low=1e-30)

        if scale is None or isinstance(scale, Mapping):
            self.scale = tuple((name, checked(value)) for name, value in (scale or {}).items())
        else:
            self.scale = checked(scale)
        self.cooling = options.number(cooling, "cooling", "a share from 0 to 1", high=1)
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def scales(self, space: Space) -> Theta:
        origin, names = space.origin(), [parameter.name for parameter in space.owners()]
        if isinstance(self.scale, float):
            return jnp.full_like(origin, self.scale)
        given = dict(cast(tuple, self.scale))
        if strays := given.keys() - {parameter.name for parameter in space.free}:
            raise ValueError(
                f"`scale` names {sorted(strays)}, but the free parameters are {sorted(set(names))}."
            )
        defaults = jnp.where(space.has_units() & (origin != 0), jnp.abs(origin), 1)
        chosen = np.array([given.get(name, np.nan) for name in names])
        return jnp.where(np.isnan(chosen), defaults, jnp.asarray(chosen, float))

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        self.refuse_gradient(objective)
        algorithm, is_panel = objective.call.algorithm, isinstance(objective, PanelObjective)
        if not (algorithm.is_bootstrap or (isinstance(algorithm, BlockFilter) and not is_panel)):
            raise TypeError(
                "IteratedFiltering moves parameters along with the model's own draws. Use "
                "ParticleFilter(), with no proposal, look-ahead or move."
            )
        ascent.check_start(objective, job.origin())
        fresh, scales = self.init(objective, job.origin()), self.scales(objective.space)
        broadcasts = isinstance(algorithm, BlockFilter) and bool(
            concrete(takes_copies(objective.call, objective.space, job.origin()))
        )

        def continued(old: Swarm) -> Swarm:
            return fresh._replace(
                points=old.points, earlier_iterations=old.earlier_iterations + old.history.length
            )

        swarm = job.run(
            lambda old: self.step(objective, scales, old, broadcasts),
            job.resumed(fresh, continued),
            stage="Filtering",
            estimate=self.estimate,
        )
        cost = self.cost(objective, swarm, broadcasts)
        runs = _MEASURING_SHARE * self.num_steps * cost - ascent.FINAL_RUNS
        if job.is_same_problem and job.state and job.state.used & Used.FIRST_RELEASE:
            runs = np.inf  # The call was first made when measuring had no such limit.
        basis = basis_of(swarm, scales) if self.renewal else None
        plan = ascent.Plan(False, self.tolerance, basis=basis, max_runs=runs)
        plan = plan._replace(allows_overtime=runs >= _RUNS_FOR_OVERTIME)
        return ascent.measure(objective, job, plan, self.estimate(swarm))

    def cost(self, objective: Objective, swarm: Swarm, broadcasts: bool = False) -> float:
        """An iteration's cost in runs of the filter. It perturbs and resamples parameters too."""
        work = work_of(IteratedFiltering.step, self, objective, swarm.estimate, swarm, broadcasts)
        return max(work / objective.work(), 1)

    def init(self, objective: Objective, point: Theta) -> Swarm:
        return Swarm(
            jnp.broadcast_to(point, (objective.num_particles, len(point))),
            point,
            PolyakAverage.start(point),
            jnp.int32(0),
            Termination.RUNNING.code(),
            Status.clean(),
            FitHistory.blank(self.num_steps, len(point)),
            jnp.int32(0),
        )

    @filter_jit
    def estimate(self, swarm: Swarm) -> FitEstimate:
        uses_average = (swarm.termination == Termination.CLIMBING) & self.renewal
        return FitEstimate.of(
            jnp.where(uses_average, swarm.polyak.average, swarm.estimate), swarm, Used.IF2
        )

    @filter_jit
    def step(
        self, objective: Objective, scales: Theta, old: Swarm, broadcasts: bool = False
    ) -> Swarm:
        # Filter once, with perturbed parameters.
        m = old.history.length
        cooling_factor, draw = self.cooling ** (old.earlier_iterations + m), 2**20 + m
        perturbation = Perturbation(scales, cooling_factor, 0.5**old.failures, float(self.renewal))
        if isinstance(objective, PanelObjective):
            result = through_panel(
                objective.panel_call_at(old.points[0], draw),
                objective.space,
                old.points,
                perturbation,
            )
        elif isinstance(objective.call.algorithm, BlockFilter):
            call = objective.call_at(old.points[0], draw)
            result = through_blocks(call, objective.space, old.points, perturbation, broadcasts)
        else:
            call, root = objective.call_at(old.points[0], draw), perturbation.root(old.points)
            result = through_series(call, objective.space, old.points, root)

        # Take the new swarm, unless the filter failed.
        moved = old._replace(
            points=result.points,
            estimate=result.mean if self.renewal else result.points.mean(0),
            polyak=old.polyak.after(result.mean),
            failures=jnp.int32(0),
        )
        new = select(
            result.status.ok, moved, old._replace(failures=old.failures + 1, status=result.status)
        )
        history = old.history.after(result.log_likelihood, new.estimate)
        termination = first_that_holds(
            (new.failures >= _PATIENCE, Termination.FAILED),
            (history.length >= self.num_steps, Termination.CLIMBING),
            otherwise=Termination.RUNNING,
        )
        return new._replace(termination=termination, history=history)


@filter_jit
def basis_of(swarm: Swarm, scales: Theta) -> Matrix:
    """A square root of the swarm's covariance, which approximates that of the estimate."""
    centred = swarm.points - swarm.points.mean(0)
    deviations = jnp.maximum(centred.std(0), 1e-3 * scales)
    correlation = product((centred / deviations).T, centred / deviations) / len(centred)
    root = jnp.linalg.cholesky(correlation + 0.02 * jnp.eye(len(deviations)))
    return jnp.minimum(deviations, jnp.maximum(scales, 1))[:, None] * root
