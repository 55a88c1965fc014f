"""The log-likelihood as an estimator sees it: a function of one unconstrained vector."""

import contextlib
import dataclasses
import enum
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, UInt32

from motes.core.edges import with_constant_edges
from motes.core.model import Model
from motes.core.panel import Panel
from motes.core.parameters import Space
from motes.distributions.base import Scalar
from motes.engine.status import Fault, Status, fault_if
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.filters.particle.block import BlockFilter
from motes.filters.skeleton import SkeletonFilter
from motes.gradients.analysis import PartialGradientWarning
from motes.gradients.base import Gradient
from motes.gradients.joint import analysis_of
from motes.gradients.likelihood import chosen_gradient, evaluate
from motes.numerics.equations import ClosedJaxpr
from motes.numerics.keys import Stream, as_key, derive
from motes.priors.modes import profiled
from motes.priors.parameterisation import Parameterisation
from motes.runtime import devices, fingerprints, threads
from motes.runtime.compiling import filter_jit
from motes.runtime.programs import cost_of, factorises
from motes.runtime.tracing import concrete, is_traced

Theta = Float[Array, " size"]
"""The free parameters, as one vector on the unconstrained scale."""

# Every call from the host has room for this many runs, so that a filter is compiled once.
_WIDTH = 16
# A loop within a row runs over sub-steps or rejections, and counts as this many iterations.
_LOOP_ITERATIONS = 6
# A count of operations misses what storing the history costs, and overstates nested loops.
_CHEAPEST_GRADIENT, _DEAREST_GRADIENT = 4.0, 20.0


class Trust(enum.Enum):
    """How far a gradient can be trusted, by the dependency analysis of the model."""

    RIGHT = enum.auto()
    DOUBTFUL = enum.auto()
    """The model seems to be discontinuous in a parameter. If it is, the gradient is biased."""
    NONE = enum.auto()


class Evaluations(NamedTuple):
    """The log-likelihood and its score at each of several points."""

    values: Float[Array, " points"]
    scores: Float[Array, "points size"]
    status: Status

    @property
    def ok(self) -> Bool[Array, " points"]:
        return self.status.ok

    def part(self, rows: int | slice | Array) -> "Evaluations":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def worst(self) -> Status:
        return self.status.worst()


class Objective(eqx.Module):
    """The log-likelihood of a model and its data, as a function of the free parameters."""

    call: Call
    space: Space
    gradient: Gradient | None
    prior: Parameterisation | None = eqx.field(default=None, kw_only=True)
    """With a prior, each value is the log-likelihood plus its log-density on the natural scale."""

    @property
    def is_exact(self) -> bool:
        return not self.call.algorithm.is_random

    @property
    def has_particles(self) -> bool:
        return self.call.algorithm.has_particles

    @property
    def num_particles(self) -> int:
        """The size of a particle filter. Any other filter counts as one particle."""
        algorithm = self.call.algorithm
        is_sized = isinstance(algorithm, FeynmanKacFilter | BlockFilter)
        return algorithm.num_particles if is_sized else 1

    @property
    def size(self) -> int:
        """How many entries a point has."""
        return len(self.space.owners())

    @property
    def num_rows(self) -> int:
        return self.call.timeline.num_rows

    def is_traced(self) -> bool:
        # Under `jit`, even a constant is traced.
        return is_traced((self, jnp.zeros(())))

    def is_resizable(self) -> bool:
        return self.has_particles and not self.is_traced()

    def fewest_particles(self) -> int:
        algorithm = cast(FeynmanKacFilter, self.call.algorithm)
        return algorithm.fewest_particles(self.call.model, self.call.timeline)

    def resized(self, num_particles: ArrayLike) -> Self:
        """The same objective with a filter of this size. A traced size leaves it as it is."""
        size, algorithm = concrete(num_particles), self.call.algorithm
        if (
            size is None
            or size == self.num_particles
            or not isinstance(algorithm, FeynmanKacFilter)
        ):
            return self
        call = self.call._replace(algorithm=algorithm.resized(int(size)))
        return dataclasses.replace(self, call=call)

    def gradient_and_trust(self) -> tuple[Gradient | None, Trust]:
        """The estimator that gives a particle filter's score, and how far it can be trusted."""
        return eqx.filter_eval_shape(_gradient_and_trust, self)

    def trust(self) -> Trust:
        return self.gradient_and_trust()[1]

    def draws_counts(self) -> bool:
        """Whether a free parameter sets the odds of a discrete draw in the transition."""
        choices = eqx.filter_eval_shape(
            lambda self: analysis_of(self.call, self.space).transition.choices.smooth, self
        )
        return bool(choices)

    def has_density(self) -> bool:
        """Whether the score comes from the density of the transition."""
        return (gradient := self.gradient_and_trust()[0]) is not None and gradient.uses_densities

    def program(self) -> ClosedJaxpr:
        """One run of the filter, traced as a function of its point and its key."""

        def value(point: Theta, key: PRNGKeyArray) -> Scalar:
            # The free values of the model are overwritten, and so are no part of the program.
            return _value(plain.restarted(plain.space.model, key), point)

        origin = jnp.zeros(len(self.space.owners()))
        plain = dataclasses.replace(self, gradient=None)
        plain = plain.restarted(_model_at(self.space, origin), self.call.key)
        return jax.make_jaxpr(value)(jnp.zeros(self.size), self.call.key)

    def work(self, *, scores: bool = False) -> float:
        """The operations of one run, as counted in the traced program.

        Unlike a timing, the count is the same in every call, and so is any choice based on it.
        """
        return cost_of(self._runs_traced(scores), _LOOP_ITERATIONS).work / _WIDTH

    def gradient_cost(self) -> float:
        """About how many runs of the filter a gradient costs."""
        if self.has_density():
            return _CHEAPEST_GRADIENT
        return float(
            np.clip(self.work(scores=True) / self.work(), _CHEAPEST_GRADIENT, _DEAREST_GRADIENT)
        )

    def data_digest(self) -> UInt32[Array, "2"]:
        """A digest of the observed values in any order or layout, or zeros if they are traced."""
        data = self.arguments()["data"]
        leaves = jax.tree.leaves((data.stack if isinstance(data, Panel) else data).observations)
        if is_traced(leaves):
            return jnp.zeros(2, jnp.uint32)
        values = np.concatenate([np.asarray(leaf, np.float32).ravel() for leaf in leaves])
        return fingerprints.as_words(np.sort(values[~np.isnan(values)]))

    def digest(self, *settings: Any) -> UInt32[Array, "2"]:
        """A digest of all that its runs depend on but their points and keys, or zeros if traced."""
        if self.is_traced():
            return jnp.zeros(2, jnp.uint32)
        held = _model_at(self.space, jnp.zeros(len(self.space.owners())))
        given = self.arguments() | dict(model=held, key=None)
        return fingerprints.as_words([fingerprints.of_program(self.program()), given, settings])

    def arguments(self) -> dict[str, Any]:
        """What the objective was made of, by the names of the arguments of `fit`."""
        call, fixed = self.call, ", ".join(self.space.fixed)
        given = dict(model=self.space.model, data=call.timeline.data, algorithm=call.algorithm)
        given |= {} if self.prior is None else dict(prior=(self.prior.names, self.prior.priors))
        return given | dict(key=call.key, fixed=fixed, gradient=self.gradient)

    def call_with(self, model: Model) -> Call:
        """What `call` would be if `space` held this model."""
        return self.call._replace(model=model)

    def restarted(self, model: Model, key: PRNGKeyArray) -> Self:
        """The same objective, about a model like this one and with other random numbers."""
        call = self.call_with(model)._replace(key=key)
        return dataclasses.replace(self, call=call, space=self.space.about(model))

    def report(self, status: Status) -> None:
        """Raise or warn if a run at the start failed."""
        self.call.report(status)

    def worded(self, status: Status) -> Status:
        """The status of a run, ready to give its message."""
        return status

    def call_at(self, point: Theta, draw: Int32[ArrayLike, ""]) -> Call:
        """The filter call at this point. Calls with the same `draw` share their random numbers."""
        key, model = derive(self.call.key, Stream.ESTIMATOR, draw), self.space.at(point)
        model = with_constant_edges(model) if self.space.holds else model
        return self.call._replace(model=model, key=key)

    def filtered(self, point: Theta, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        return evaluate(self.call_at(point, draw), self.gradient)

    def value(self, point: Theta, draw: Int32[ArrayLike, ""]) -> tuple[Scalar, Status]:
        log_likelihood, status = self.filtered(point, draw)
        if self.prior is None:
            return log_likelihood, status
        log_prior, _ = profiled(self.prior, self.space.at(point))
        has_no_mode = jnp.isnan(log_prior) & bool(self.prior.medians)
        fault = fault_if(
            has_no_mode, Fault.HYPERPRIOR, fault_if(~jnp.isfinite(log_prior), Fault.PRIOR)
        )
        return log_likelihood + log_prior, status.after(fault, 0)

    def log_likelihood(self, point: Theta, key: PRNGKeyArray) -> Scalar:
        """One run of the filter, whose derivative in `point` is the fit's estimate of the score."""
        return dataclasses.replace(self, call=self.call._replace(key=as_key(key))).value(point, 0)[
            0
        ]

    def model_at(self, point: Theta) -> Model:
        """The model whose free parameters have these unconstrained values."""
        return self.space.at(point)

    @filter_jit
    def evaluate(
        self,
        points: Float[Array, "points size"],
        draws: Int32[Array, " points"],
        count: Array,
        scores: bool,
    ) -> Evaluations:
        """Evaluate the first `count` points in turn, and leave zeros for the rest."""

        def at_point(point: Theta, draw: Array) -> Evaluations:
            if not scores:
                value, status = self.value(point, draw)
                return Evaluations(value, blank.scores, status)
            (value, status), score = jax.value_and_grad(self.value, has_aux=True)(point, draw)
            if self.space.holds:
                # A coordinate of no effect gets a penalty about 0, or it would look like a ridge.
                idle = self.space.idle()
                value -= jnp.sum(jnp.where(idle, point, 0) ** 2) / 2
                score = jnp.where(idle, -point, score)
            overflow = fault_if(
                ~(jnp.isfinite(score).all() & jnp.isfinite(value)), Fault.EXACT_GRADIENT
            )
            return Evaluations(value, score, status.after(overflow, 0))

        def visit(_: None, item: tuple[Array, Theta, Array]) -> tuple[None, Evaluations]:
            place, point, draw = item
            return None, lax.cond(place < count, lambda: at_point(point, draw), lambda: blank)

        blank = Evaluations(jnp.zeros(()), jnp.zeros(points.shape[1] * scores), Status.clean())
        return lax.scan(visit, None, (jnp.arange(len(points)), points, draws))[1]

    def runs(
        self, points: Float[Array, "points size"], draws: Int32[Array, " points"], scores: bool
    ) -> Evaluations:
        """A run of the filter at each point, on all the cores. Scores are empty unless wanted."""
        if not (is_traced((points, draws)) or self.is_traced()):
            with contextlib.suppress(_ClosesOverTracerError):
                return self._from_host(np.asarray(points), np.asarray(draws), scores)
        return self.evaluate(points, draws, jnp.int32(len(points)), scores)

    @filter_jit
    def may_deadlock(self, scores: bool) -> bool:
        """Whether runs on several threads at once could wait for each other for ever."""
        return factorises(self._runs_traced(scores), batches=True)

    def _runs_traced(self, scores: bool) -> Jaxpr:
        arguments = jnp.zeros((_WIDTH, self.size)), jnp.zeros(_WIDTH, jnp.int32)
        traced = eqx.filter_make_jaxpr(Objective.evaluate)(self, *arguments, jnp.int32(0), scores)
        return traced[0].jaxpr

    def _from_host(self, points: np.ndarray, draws: np.ndarray, scores: bool) -> Evaluations:
        piece = functools.partial(self._piece, points, draws, scores)
        pieces = threads.in_pieces(piece, len(points), _WIDTH, lambda: self.may_deadlock(scores))
        return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)), *pieces)

    def _piece(
        self, points: np.ndarray, draws: np.ndarray, scores: bool, rows: slice
    ) -> Evaluations:
        count, places = rows.stop - rows.start, rows.start + np.arange(_WIDTH)
        arguments: Any = [np.take(array, places, 0, mode="clip") for array in (points, draws)]
        arguments += [np.asarray(count, np.int32), scores]
        evaluations = self.evaluate(*arguments)
        if is_traced(evaluations):
            raise _ClosesOverTracerError
        return jax.tree.map(lambda leaf: devices.to_host(leaf)[:count], evaluations)

    def compile(self, point: Theta, scores: bool) -> None:
        """Compile what `runs` will call, and run no filter."""
        piece = functools.partial(
            self._piece, np.asarray(point)[None], np.zeros(1, np.int32), scores
        )
        with contextlib.suppress(_ClosesOverTracerError):
            threads.in_pieces(piece, 0, _WIDTH)

    def repeated(
        self, point: Theta, first_draw: ArrayLike, count: int, scores: bool
    ) -> Evaluations:
        """Run the filter `count` times at one point, with independent random numbers."""
        return self.runs(*_repeated(point, jnp.asarray(first_draw, jnp.int32), count), scores)


def work_of(fn: Callable[..., Any], *arguments: Any) -> float:
    return cost_of(eqx.filter_make_jaxpr(fn)(*arguments)[0].jaxpr, _LOOP_ITERATIONS).work


class _ClosesOverTracerError(Exception):
    """A function in the model holds a value of `vmap`, which only its result shows."""


@filter_jit
def _gradient_and_trust(objective: Objective) -> tuple[Gradient | None, Trust]:
    """The gradient and its `Trust`, which `jit` caches with the traced program they depend on."""
    algorithm = objective.call.algorithm
    if isinstance(algorithm, SkeletonFilter) or algorithm.scores_draws:
        is_smooth = analysis_of(objective.call, objective.space).draws_are_differentiable()
        return None, Trust.RIGHT if is_smooth else Trust.NONE
    if not isinstance(algorithm, FeynmanKacFilter):
        return None, Trust.RIGHT if algorithm.is_differentiable else Trust.NONE
    analysis = analysis_of(objective.call, objective.space)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PartialGradientWarning)
        try:
            gradient, _ = chosen_gradient(objective.gradient, algorithm, analysis)
        except (TypeError, ValueError):
            return None, Trust.NONE
    is_doubtful = any(issubclass(warning.category, PartialGradientWarning) for warning in caught)
    return gradient, Trust.DOUBTFUL if is_doubtful else Trust.RIGHT


@filter_jit
def _value(objective: Objective, point: Theta) -> Scalar:
    return objective.value(point, 0)[0]


@filter_jit
def _model_at(space: Space, point: Theta) -> Model:
    return space.at(point)


@filter_jit
def _repeated(point: Theta, first_draw: Array, count: int) -> tuple[Array, Array]:
    return jnp.broadcast_to(point, (count, len(point))), first_draw + jnp.arange(
        count, dtype=jnp.int32
    )
