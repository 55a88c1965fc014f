"""The Rao-Blackwellised particle filter, or mixture Kalman filter (Chen and Liu 2000).

The state is x_t = (u_t, z_t), and the model is linear-Gaussian in z given the path of u. Particle i
holds u_t^i and p(z_t | u_{1:t}^i, y_{1:t}) = N(m_t^i, P_t^i). From its ancestor:

    u_t^i        ~ p(u_t | u_{1:t-1}^i, y_{1:t-1})
    m, P         = the moments of z_t given u_{1:t}^i and y_{1:t-1}       Kalman prediction
    m_t^i, P_t^i = the moments of z_t given u_{1:t}^i and y_{1:t}         Kalman update
    G_t^i        = p(y_t | u_{1:t}^i, y_{1:t-1})                          its predictive density

The proposal for u_t is its prior, and does not use y_t. Beyond the paper's model, a real u_t may
depend linearly on z_{t-1}, or share noise with z_t. So both are predicted jointly, and z_t is then
conditioned on the draw of u_t. A particle is stored as one `Gaussian`, with no variance in u.
"""

from collections.abc import Iterable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Draw, any_observed
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.step import Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters import residuals
from motes.filters.gaussian.kalman_steps import KalmanSteps
from motes.filters.particle.base import FeynmanKacFilter, checked_resampler
from motes.filters.particle.particle_filter import checked_trigger
from motes.gaussian.angles import declared_periods
from motes.gaussian.conditional import ConditionalGaussian, condition_on_draws
from motes.gaussian.mixtures import GaussianCloud
from motes.gaussian.normal import Gaussian, KalmanUpdate, flatten, unflatten
from motes.gaussian.reading import Exact, RefusalError
from motes.numerics import draws
from motes.numerics.factors import Factor, orthogonalize, safe_sqrt
from motes.numerics.keys import Stream, derive, offset, per_particle
from motes.numerics.small import apply
from motes.proposals.base import error_source_at
from motes.resamplers.base import Resampler
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient, select

_NAME = "RaoBlackwellizedFilter"
_STEPS = KalmanSteps(Exact(), f"{_NAME}, given the sampled leaves,", "Use ParticleFilter().")


@final
class RaoBlackwellizedFilter(FeynmanKacFilter):
    """Particles for part of the state, and Kalman filters for the rest (Chen and Liu 2000).

    Given the sampled leaves, which may be discrete or continuous, the model must be linear-Gaussian
    in the others. The component of any `Mixture` is sampled too. Particles are drawn from the
    transition, and the likelihood is unbiased. Its gradient is `MOP`'s. Costs O(N T d^3).

    Args:
        num_particles: N.
        sampled: The names or positions of the leaves to sample. By default they are the integer
            leaves, and any real one in which the traced model is not linear-Gaussian.
        ess_threshold: As in `ParticleFilter`.
        resampler: From `motes.resamplers`; `Systematic()` by default.
    """

    num_particles: int = eqx.field(static=True)
    sampled: tuple[str, ...] | None = eqx.field(static=True)
    trigger: Trigger
    resampler: Resampler
    _split: "_Split | None" = eqx.field(repr=False)
    holds_states: ClassVar[bool] = False
    smoothing: ClassVar = "conditional"

    def __init__(
        self,
        num_particles: int = 1000,
        *,
        sampled: str | int | Iterable[str | int] | None = None,
        ess_threshold: float = 0.5,
        resampler: Resampler | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        sampled = [sampled] if isinstance(sampled, str | int) else sampled
        self.sampled = None if sampled is None else tuple(map(str, sampled))
        self.trigger = checked_trigger(ess_threshold, None)
        self.resampler = checked_resampler(resampler)
        self._split = None

    @property
    def is_replayable(self) -> bool:
        return True

    def _split_of(self, model: Model, timeline: Timeline) -> "_Split":
        if self._split is not None:
            return self._split
        x = laws.any_state(model, timeline)
        paths, leaves = zip(*jax.tree.leaves_with_path(x), strict=True)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        reals = [index for index, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)]
        if not reals:
            raise TypeError(f"{_NAME} needs a real part of the state. Use FiniteStateFilter().")
        if self.sampled is None:
            return _widest_split(model, timeline, sorted(reals, key=lambda i: -leaves[i].size))
        for name in self.sampled:
            if not any(_is_within(leaf_name, name) for leaf_name in names):
                raise ValueError(f"`sampled` names {name!r}, but the state's leaves are {names}.")
        linear = [
            i for i in reals if not any(_is_within(names[i], prefix) for prefix in self.sampled)
        ]
        if not linear:
            raise ValueError("`sampled` leaves nothing to the Kalman filter. Use ParticleFilter().")
        return _Split(tuple(linear))

    def first_draws(
        self,
        model: Model,
        timeline: Timeline,
        key: PRNGKeyArray,
        slots: Array,
        noise: Array | None = None,
    ) -> Draw:
        split, like = self._split_of(model, timeline), laws.state_template(model, timeline)

        def draw(key: PRNGKeyArray) -> Draw:
            law, valid, log_choices = condition_on_draws(
                laws.initial(model, timeline.opening()), key
            )
            return Draw(split.drawn(law, like, key), valid, log_choices)

        return jax.vmap(draw)(offset(derive(key, Stream.INITIAL), slots))

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        template = laws.state_template(model, timeline)
        size = sum(leaf.size for leaf in jax.tree.leaves((template, timeline.row(0).y)))
        joint = jax.ShapeDtypeStruct((size, 2 * size), jnp.result_type(float))
        self.require_memory(joint, (model, timeline, key))
        drawn = self.first_draws(model, timeline, key, lax.iota(jnp.int32, self.num_particles))
        fault = fault_if(~(drawn.valid.all() & drawn.value.is_finite()), Fault.INITIAL)
        return StepResult(
            GaussianCloud(drawn.value, Weights.equal(self.num_particles)), fault=fault
        )

    def plan(
        self, model: Model, timeline: Timeline, key: PRNGKeyArray, belief: Cloud
    ) -> "RaoBlackwellizedFilter":
        split = self._split_of(model, timeline)
        return eqx.tree_at(
            lambda algorithm: algorithm._split, self, split, is_leaf=lambda node: node is None
        )

    def may_resample(self, row: Row) -> ArrayLike:
        return row.step.index > 0

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> "_RaoBlackwellKernel":
        return self._kernel(model)

    def _kernel(self, model: Model) -> "_RaoBlackwellKernel":
        assert self._split is not None, "The filter must be planned first."
        return _RaoBlackwellKernel(model, self._split)

    def replay(
        self, model: Model, keys: PRNGKeyArray, parents: PyTree, noise: Array | None, row: Row
    ) -> tuple[PyTree, Array]:
        (particles, _, log_choices, _), update = self._kernel(model).advance(keys, parents, row)
        return particles, log_choices + jax.vmap(KalmanUpdate.log_evidence)(update)

    def given_child(
        self, model: Model, key: PRNGKeyArray, parent: Gaussian, x: PyTree, row: Row
    ) -> tuple[Gaussian, KalmanUpdate]:
        """The parent's law given the next state, and the draws that a step makes from `key`."""
        split = self._kernel(model).split

        def law_at(part: list[Array]) -> Gaussian:
            law = laws.transition(model, split.state(parent.mean, part), row.step)
            return condition_on_draws(law, key).law

        update = KalmanUpdate.of(Exact().image(law_at, split.part(parent)), x)
        return split.whole(parent.mean, update.posterior()), update

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        keys = per_particle(derive(key, Stream.STEP), self.num_particles)
        _, update = self._kernel(model).advance(keys, belief.particles, row)
        standardized = jax.vmap(KalmanUpdate.standardized)(update)
        return residuals.from_normals(belief.weights.log_relative(), standardized)

    def cloud(self, belief: Cloud, key: PRNGKeyArray) -> Cloud:
        keys = per_particle(key, self.num_particles)
        return Cloud(jax.vmap(Gaussian.sample)(belief.particles, keys), belief.weights)

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        pass


def _is_within(name: str, prefix: str) -> bool:
    return name == prefix or name.startswith(f"{prefix}.")


@final
class _Split(eqx.Module):
    """Which leaves the Kalman filter holds. A particle has no variance in the others."""

    linear: tuple[int, ...] = eqx.field(static=True)

    def rows(self, x: PyTree) -> tuple[np.ndarray, np.ndarray]:
        """The indices, in the flattened state, of the sampled real entries and the linear ones."""
        leaves = jax.tree.leaves(x)
        owners = np.repeat(np.arange(len(leaves)), [leaf.size for leaf in leaves])
        is_real = np.array([jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves])[owners]
        is_linear = np.isin(owners, self.linear)
        return np.flatnonzero(is_real & ~is_linear), np.flatnonzero(is_linear)

    def part(self, law: Gaussian) -> Gaussian:
        """The marginal law of the linear leaves, whose mean is a list of those leaves."""
        leaves, (root, weights) = jax.tree.leaves(law.mean), law.factor
        mean = [leaves[place] for place in sorted(self.linear)]
        return Gaussian(mean, Factor(root[self.rows(law.mean)[1]], weights))

    def state(self, x: PyTree, part: list[Array]) -> PyTree:
        """The state `x`, with its linear leaves replaced by `part`."""
        leaves, structure = jax.tree.flatten(x)
        for place, leaf in zip(sorted(self.linear), part, strict=True):
            leaves[place] = leaf.astype(leaves[place].dtype)
        return structure.unflatten(leaves)

    def whole(self, x: PyTree, part: Gaussian) -> Gaussian:
        """The law of the whole state: the sampled leaves of `x`, and `part` for the linear ones."""
        root, weights = part.factor
        root = jnp.zeros((len(flatten(x)), len(weights))).at[self.rows(x)[1]].set(root)
        return Gaussian(self.state(x, part.mean), Factor(root, weights))

    def drawn(self, law: Gaussian, like: PyTree, key: PRNGKeyArray) -> Gaussian:
        """Draw the sampled entries of a normal law, and condition the linear ones on them."""
        x = laws.cast(law.mean, like)
        sampled, linear = self.rows(x)
        rows, num_sampled = np.concatenate([sampled, linear]), len(sampled)
        root, weights = orthogonalize(
            Factor(law.factor.root[rows], law.factor.weights), num_sampled
        )
        if num_sampled:
            noise = draws.normal(derive(key, Stream.MIXING), (num_sampled,), weights.dtype)
            offsets = apply(root[:, :num_sampled], safe_sqrt(weights[:num_sampled]) * noise)
            shift = unflatten(jnp.zeros(len(law.factor.root)).at[rows].set(offsets), x)
            x = jax.tree.map(jnp.add, x, laws.cast(shift, x))
        mean = [jax.tree.leaves(x)[place] for place in sorted(self.linear)]
        return self.whole(
            x, Gaussian(mean, Factor(root[num_sampled:, num_sampled:], weights[num_sampled:]))
        )


def _refusal(model: Model, x: PyTree, row: Row, split: _Split) -> RefusalError | None:
    """Why the model is not linear-Gaussian in these leaves, if it is not."""
    _, linear = split.rows(x)
    parent = Gaussian(x, Factor(jnp.zeros((len(flatten(x)), len(linear))), jnp.zeros(len(linear))))
    try:
        jax.eval_shape(
            lambda: _RaoBlackwellKernel(model, split).step_particle(jax.random.key(0), parent, row)
        )
    except RefusalError as error:
        return error
    return None


def _widest_split(model: Model, timeline: Timeline, candidates: list[int]) -> _Split:
    """Give each candidate leaf in turn to the Kalman filter, if the model stays linear-Gaussian."""
    x, row, linear = laws.any_state(model, timeline), timeline.row(0), ()
    for place in candidates:
        if len(candidates) == 1 or not _refusal(model, x, row, _Split((*linear, place))):
            linear = (*linear, place)
    # If no leaf qualifies, the first is used anyway, so that the run raises and gives the reason.
    return _Split(linear or (candidates[0],))


@final
class _RaoBlackwellKernel(BatchedFeynmanKac):
    model: Model
    split: _Split

    def step_particle(
        self, key: PRNGKeyArray, parent: Gaussian, row: Row
    ) -> tuple[Draw, KalmanUpdate]:
        """Draw one particle's sampled leaves, and take its Kalman step."""
        split, present = self.split, any_observed(row.y)
        model, before, step = masked_stop_gradient((self.model, parent, row.step), row.moves)

        def transition(part: list[Array]) -> ConditionalGaussian:
            return condition_on_draws(
                laws.transition(model, split.state(before.mean, part), step), key
            )

        # Predict (u_t, z_t) jointly, then draw u_t and condition z_t on it.
        with _STEPS.reading("transition"):
            part = split.part(before)
            law = Exact().image(lambda part: transition(part).law, part).value
            _, valid, log_choices = transition(part.mean)
        predicted = select(row.moves, split.drawn(law, parent.mean, key), parent)
        valid = predicted.is_finite() & (valid | jnp.logical_not(row.moves))

        def observation(
            given: tuple[Model, PyTree], part: list[Array], step: Step
        ) -> ConditionalGaussian:
            law = laws.observation(given[0], split.state(given[1], part), step)
            return condition_on_draws(law, derive(key, Stream.OBSERVATION), draws_values=False)

        # Update z_t by the observation, given u_t.
        given, part = (self.model, predicted.mean), split.part(predicted)
        update = _STEPS.update(lambda *arguments: observation(*arguments).law, given, part, row)
        periods = declared_periods(laws.observation(self.model, predicted.mean, row.step))
        update = update._replace(image=update.image._replace(periods=periods))
        observation_log_choices = observation(
            *masked_stop_gradient((given, part.mean, row.step), present)
        ).log_choices
        log_choices = jnp.where(row.moves, log_choices, 0) + jnp.where(
            present, observation_log_choices, 0
        )
        return Draw(split.whole(predicted.mean, update.posterior()), valid, log_choices), update

    def advance(self, keys: PRNGKeyArray, parents: Gaussian, row: Row) -> tuple[Draw, KalmanUpdate]:
        return over_particles(lambda key, parent: self.step_particle(key, parent, row))(
            keys, parents
        )

    def move(self, keys: PRNGKeyArray, parents: Gaussian, row: Row) -> Move:
        (particles, valid, *_), update = self.advance(keys, parents, row)
        return Move(
            particles, jax.vmap(KalmanUpdate.log_evidence)(update), valid, error_source_at(row)
        )
