"""The smoother of `LaplaceFilter`, whose plan already holds the law of the whole path.

With M_t and L_t P_t^{-1/2} from gaussian/paths.py, a path is the mode plus

    δ_t = M_t δ_{t-1} + L_t P_t^{-1/2} e_t,        e_t ~ N(0, I)
"""

from typing import ClassVar, cast, final

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.engine.scan import Run, run_filter
from motes.filters.call import Call
from motes.filters.gaussian.laplace import LaplaceFilter
from motes.gaussian.normal import Gaussian, flatten, unflatten
from motes.gaussian.paths import Stage
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import product
from motes.smoothers.base import Marginals, OfflineSmoother


@final
class LaplaceSmoother(OfflineSmoother):
    """The mode and the variances of the Laplace approximation, and any draws from it."""

    num_paths: int | None = eqx.field(static=True, default=None)
    needs_density: ClassVar[bool] = False

    def marginals(self, call: Call) -> tuple[Run, Marginals]:
        call = call.planned(first := call.init())
        run, moments = run_filter(
            call.step, first, call.timeline, keep=lambda run, _: run.belief.moments()
        )
        if not (count := self.num_paths):
            return run, Marginals(*moments)
        planned = cast(LaplaceFilter, call.algorithm).planned
        assert planned is not None
        found = planned.found

        def fresh(key: PRNGKeyArray, stage: Stage) -> Array:
            return product(draws.normal(key, (count, stage.spread.shape[1]), float), stage.spread.T)

        def step(offsets: Array, given: tuple[PRNGKeyArray, Stage, Gaussian]) -> tuple:
            key, stage, law = given
            offsets = product(offsets, stage.transition.T) + fresh(key, stage)
            return offsets, jax.vmap(unflatten, (0, None))(flatten(law.mean) + offsets, law.mean)

        keys = per_particle(derive(call.key, Stream.BACKWARD), call.timeline.num_rows + 1)
        start = fresh(take(keys, 0), found.stages.first)
        _, paths = lax.scan(step, start, (keys[1:], found.stages.rows, found.marginals))
        return run, Marginals(*moments)._replace(paths=paths)
