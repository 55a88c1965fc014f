"""One iteration of IF2: a bootstrap filter whose particles are pairs of parameters and a state.

`if2` gives the recursion for one series. The variance that iteration m adds to the parameters is

    V_m = 4^-failures (renewal C + diag(scale^2) cooling^(2 m))

with C the covariance of the swarm, scaled down where a standard deviation exceeds max(scale, 1).

On a panel this is panel iterated filtering (Bretó, Ionides and King 2020). The series are filtered
in turn, and each perturbs the shared parameters and its own. Unlike the paper's algorithm, it does
not resample the parameters of the other series; `through_panel` says why.
"""

import math
from typing import NamedTuple, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray

from motes.core import laws
from motes.core.charts import Mask
from motes.core.model import Model
from motes.core.panel import Panel, own_leaves
from motes.core.parameters import Space, parameters
from motes.core.timeline import Row
from motes.distributions.base import Scalar
from motes.engine.scan import Run, advance, over_rows
from motes.engine.status import Fault, Status
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.objective import Theta
from motes.filters.call import Call
from motes.filters.panel_call import PanelCall
from motes.filters.particle.augmented import AugmentedFilter, JointParticle, Updated
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.factors import decompose
from motes.numerics.keys import Stream, derive, hash_counter
from motes.numerics.small import apply, product
from motes.runtime import needs

Thetas = Float[Array, "particles size"]


class Perturbation(NamedTuple):
    """The random walk that the parameters take in one iteration."""

    scales: Theta
    cooled: Scalar
    """The factor cooling^m on `scales`."""
    backoff: Scalar
    """A factor on the whole perturbation, which is halved after each failed iteration."""
    renewal: float = 1.0
    """The multiple of the swarm's own covariance that an iteration adds."""

    def root(self, points: Thetas, narrowing: ArrayLike = 1.0) -> Matrix:
        """A square root of V_m. The swarm's deviations from its mean are scaled by `narrowing`."""
        centred = (points - points.mean(0)) * narrowing
        empirical = self.renewal * product(centred.T, centred) / len(centred)
        # The variance of a parameter that the data do not determine would otherwise grow for ever.
        shrink = jnp.minimum(jnp.maximum(self.scales, 1) * lax.rsqrt(jnp.diagonal(empirical)), 1)
        covariance = shrink[:, None] * empirical * shrink + jnp.diag(
            (self.scales * self.cooled) ** 2
        )
        # A little is added to the diagonal, so that a collapsed swarm still has a root.
        root = decompose(covariance + 1e-3 * jnp.diag(jnp.diagonal(covariance))).columns()
        return root * self.backoff


class IterationResult(NamedTuple):
    """The result of one iteration."""

    log_likelihood: Scalar
    status: Status
    points: Thetas
    mean: Theta
    """The swarm's mean, averaged over time. The final mean would favour the last observations."""


def _perturbed(key: PRNGKeyArray, point: Theta, root: Matrix) -> Theta:
    words = hash_counter(key, int(Stream.PERTURBATION), lax.iota(jnp.int32, len(point)))[0]
    return point + apply(root, draws.normal_from_bits(words))


@final
class _SeriesSpace(eqx.Module):
    """The parameters of one series of a panel. Its fixed entries have coordinates of no effect."""

    whole: Space
    masks: list[Mask | None]

    def at(self, point: Theta) -> Model:
        return self.whole.from_pieces(self.whole.split(point), self.masks)


@final
class _PerturbedFilter(AugmentedFilter):
    """The augmented filter whose parameters take a normal step before each transition."""

    space: Space | _SeriesSpace
    root: Matrix

    def model_at(self, position: Theta) -> Model:
        return self.space.at(position)

    def with_new_theta(
        self, key: PRNGKeyArray, parent: JointParticle, row: Row, own: None
    ) -> Updated:
        point = _perturbed(key, parent.position, jnp.where(row.moves, self.root, 0))
        return parent._replace(position=point), jnp.array(False)


def through_series(
    call: Call, space: Space | _SeriesSpace, points: Thetas, root: Matrix
) -> IterationResult:
    """Filter once. `root` is a square root of the walk's variance V_m over the whole series."""
    timeline, size, centre = call.timeline, len(points), points.mean(0)
    needs.cloud((laws.state_template(call.model, timeline), points[0]), size, call)
    # A parameter of the initial law alone acts only through the first perturbation, so that one has
    # a fixed fraction of the variance.
    perturbed = _PerturbedFilter(call, space, root * jnp.sqrt(0.9 / timeline.length))
    run = perturbed.init(
        lambda key, point: (_perturbed(key, point, root * math.sqrt(0.1)), True), points
    )

    # Filter, and sum the swarm's weighted means as deviations from its initial mean.
    def visit(carry: tuple[Run, Theta], row: Row, _: None) -> tuple[tuple[Run, Theta], None]:
        before, summed = carry
        run, _result = advance(perturbed.step, before, row)
        weights, shifts = run.belief.weights.normalized(), run.belief.particles.position - centre
        return (run, summed + jnp.sum(weights[:, None] * shifts, 0)), None

    (run, total), _ = over_rows(visit, (run, jnp.zeros_like(centre)), timeline, lanes=size)

    # Resample, so that the next iteration starts from equal weights.
    key, expected = derive(call.key, Stream.THINNING), run.belief.weights.expected_offspring()
    ancestors = perturbed.plain.resampler.draw(key, expected, size)
    run = run.failed_if(ancestors[0] < 0, Fault.RESAMPLING, timeline.length - 1)
    survivors = take(run.belief.particles.position, ancestors)
    return IterationResult(
        run.log_likelihood(), run.status, survivors, centre + total / timeline.length
    )


def through_panel(
    call: PanelCall, space: Space, points: Thetas, walk: Perturbation
) -> IterationResult:
    """Take the series in turn, each with the entries of the swarm that it depends on.

    The other entries are not even resampled. The present series says nothing of them, and
    resampling through many series would leave each with one value, and so with no variance to set
    its perturbations.
    """
    whole, free_places = Space(space.model, _fixed_names(space), holds_zeros=False), space.places()
    is_free = jnp.zeros(len(whole.owners())).at[free_places].set(1)
    per_series = own_leaves(call.panel, space.model)
    if space.holds:
        points = jnp.zeros((len(points), len(is_free))).at[:, free_places].set(points)
        walk = walk._replace(scales=jnp.ones_like(is_free).at[free_places].set(walk.scales))
    entries, is_per_series = _entries(whole, call.panel)
    lengths = cast(Array, call.panel.stack.length)
    # The variance of each series' own parameters biases the shared ones, by an amount that does not
    # average out. Their standard errors fall as 1 / sqrt(number of series), and so must that
    # variance.
    narrowing = jnp.where(is_per_series, len(call.panel) ** -0.25, 1)

    def visit(points: Thetas, item: tuple[Array, Array]) -> tuple[Thetas, tuple]:
        series, used = item
        series_call, before = call.member(series), points[:, used]
        # A shared parameter's walk is divided among all the time steps of the panel.
        fraction = jnp.where(is_per_series, 1, lengths[series] / lengths.sum())
        root = walk._replace(scales=walk.scales[used]).root(before, narrowing)
        root *= (is_free[used] * jnp.sqrt(fraction))[:, None]
        masks = [
            jnp.asarray(mask)[series] if mask is not None and parameter.name in per_series else mask
            for parameter, mask in zip(space.free, space.masks(), strict=True)
        ]
        result = through_series(
            series_call, _SeriesSpace(whole.about(series_call.model), masks), before, root
        )
        points = points.at[:, used].set(jnp.where(result.status.ok, result.points, before))
        return points, (result.log_likelihood, result.status, fraction * result.mean)

    places = jnp.arange(len(call.panel), dtype=jnp.int32)
    points, (log_likelihoods, statuses, means) = lax.scan(visit, points, (places, entries))
    mean = jnp.zeros_like(points[0]).at[entries].add(means)
    if space.holds:
        points, mean = points[:, free_places], mean[free_places]
    return IterationResult(*call.total(log_likelihoods, statuses), points, mean)


def _fixed_names(space: Space) -> list[str]:
    return [one.name for one in parameters(space.model) if one not in space.free]


def _entries(space: Space, panel: Panel) -> tuple[Int32[Array, "series used"], np.ndarray]:
    """Where each series' own vector lies in the panel's, and which of its entries are unshared."""
    per_series, count = own_leaves(panel, space.model), len(panel)
    pieces = space.split(jnp.arange(len(space.owners()), dtype=jnp.int32))
    is_per_series = [parameter.name in per_series for parameter in space.free]
    blocks = [
        piece.reshape(count, -1) if differs else jnp.tile(piece.ravel(), (count, 1))
        for piece, differs in zip(pieces, is_per_series, strict=True)
    ]
    return jnp.hstack(blocks), np.repeat(is_per_series, [block.shape[1] for block in blocks])
