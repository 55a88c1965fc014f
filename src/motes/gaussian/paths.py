"""The normal approximation at the mode of a whole path (Durbin and Koopman 1997).

A path is x_t = φ(x_{t-1}, z_t), with z standard normal, and its log-density with the data is

    J(z) = sum_t [log g(y_t | x_t) - |z_t|^2 / 2]

Newton's method finds the mode in time linear in T (Jacobson and Mayne 1970). About the present
path, let b'δ - δ'A δ / 2 be the terms of J from x_t on, and F and L the derivatives of φ in x and
in z:

    backwards   P = I + L'A L,    k = P^{-1} (L'b - z_t),    K = -P^{-1} L'A F,    M = F + L K
                b <- M'b - K'z_t + ∇log g,    A <- M'A M + K'K - ∇²log g
    forwards    z_t <- z_t + step k + K (the change in x_{t-1})

If φ is not linear, its second derivatives along b join P, K and A. Laplace's approximation is

    log p(y) = J - sum_t log det(P_t) / 2

The search starts from the path with no noise. A nonlinear φ or an angle can give J many modes, and
the start is then the extended Kalman smoother's path, if J is higher there.

Durbin and Koopman iterate a Kalman smoother on pseudo-observations, to the same mode. This form
inverts no covariance and no ∇²log g, so either may be singular.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree

from motes.core import laws
from motes.core.dependence import contains, varies
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Scalar, any_observed, as_float
from motes.gaussian.angles import declared_periods, periods_of
from motes.gaussian.guides import Guide
from motes.gaussian.normal import Gaussian, Periods, flatten, unflatten, wrapped
from motes.numerics.ancestors import take
from motes.numerics.factors import Factor, orthogonalize
from motes.numerics.small import apply, product, total
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import masked_stop_gradient, select

_MOST_ITERATIONS, _MOST_HALVINGS = 100, 20
# The search ends when a step expects to gain less than this. Two more steps follow, through which
# the first and second derivatives of the mode are exact.
_SMALL_GAIN, _FINAL_STEPS = 1e-2, 2


class Path(NamedTuple):
    """The state before the first row and its noise, and then the same for each row."""

    first_noise: Float[Array, " size"]
    first: Float[Array, " size"]
    noises: Float[Array, "rows noise"]
    states: Float[Array, "rows size"]

    def parents(self) -> Float[Array, "rows size"]:
        return jnp.concatenate([self.first[None], self.states[:-1]])


class Stage(NamedTuple):
    """The law of one row's change in z, given the change δ in its parent: N(k + K δ, P^{-1})."""

    offset: Float[Array, " noise"]
    gain: Float[Array, "noise size"]
    log_det: Scalar
    """-log det(P) / 2."""
    expected_gain: Scalar
    """k'P k / 2."""
    transition: Float[Array, "size size"]
    """M."""
    spread: Float[Array, "size noise"]
    """L P^{-1/2}."""
    slope: Float[Array, " size"]
    """b."""
    curvature: Float[Array, "size size"]
    """A."""


class Stages(NamedTuple):
    first: Stage
    rows: Stage

    def expected_gain(self) -> Scalar:
        return self.first.expected_gain + self.rows.expected_gain.sum()

    def factors(self) -> Factor:
        """The covariance of each row's state."""

        def standard(root: Array) -> Factor:
            return orthogonalize(Factor(root, jnp.ones(root.shape[1])))

        def step(before: Factor, stage: Stage) -> tuple[Factor, Factor]:
            root = jnp.hstack([product(stage.transition, before.root), stage.spread])
            weights = jnp.concatenate([before.weights, jnp.ones(stage.spread.shape[1])])
            return (after := orthogonalize(Factor(root, weights))), after

        return lax.scan(step, standard(self.first.spread), self.rows)[1]


def rows_of(timeline: Timeline) -> Row:
    """Every row. One of padding has no transition and nothing observed."""
    positions = jnp.arange(timeline.num_rows)
    rows = jax.vmap(timeline.row)(positions)
    if not timeline.is_padded:
        return rows
    is_row = positions < timeline.length
    y = jax.vmap(
        lambda ok, y: jax.tree.map(lambda leaf: jnp.where(ok, as_float(leaf), jnp.nan), y)
    )(is_row, rows.y)
    return Row(rows.step, y, rows.moves & is_row)


def _product(left: Array, right: Array) -> Array:
    """Written out only if tiny: the derivatives of written-out products are slow to compile."""
    return product(left, right) if len(right) <= 2 else jnp.matmul(left, right, precision="highest")


def _stage(
    b: Array, a: Array, f: Array, load: Array, z: Array, bend: Array | None
) -> tuple[Stage, tuple[Array, Array]]:
    """One row of the backward pass. `load` is L, and `bend` the Hessian of -b'φ in (x, z)."""
    size, weighted = f.shape[1], _product(load.T, a)
    precision, cross = jnp.eye(len(z)) + _product(weighted, load), _product(weighted, f)
    if bend is not None:
        precision, cross = precision + bend[size:, size:], cross + bend[size:, :size]
    slope = apply(load.T, b) - z
    guide = Guide.from_precision(jnp.zeros_like(z), slope, (precision + precision.T) / 2)
    gain = -_product(guide.root, _product(guide.root.T, cross))
    closed = f + _product(load, gain)
    earlier = _product(closed.T, _product(a, closed)) + _product(gain.T, gain)
    if bend is not None:
        both = jnp.vstack([jnp.eye(size), gain])
        earlier += _product(both.T, _product(bend, both))
    expected = total(slope * guide.mean) / 2
    stage = Stage(
        guide.mean, gain, guide.log_det, expected, closed, _product(load, guide.root), b, a
    )
    return stage, (apply(closed.T, b) - apply(gain.T, z), earlier)


def _absolute(matrices: Float[Array, "rows size size"]) -> Float[Array, "rows size size"]:
    """Symmetric matrices with the signs of their eigenvalues dropped."""
    if matrices.shape[1] == 1:
        return jnp.abs(matrices)
    # One at a time, because two batches at once can deadlock jaxlib 0.10 on a CPU.
    values, vectors = lax.map(jnp.linalg.eigh, matrices)
    return jax.vmap(product)(vectors * jnp.abs(values)[:, None], vectors.mT)


class _Search(NamedTuple):
    iterations: Int32[Array, ""]
    path: Path
    stages: Stages
    is_concave: Bool[Array, ""]
    """Whether the exact backward pass has just failed at this path."""
    is_near: Bool[Array, ""]
    is_over: Bool[Array, ""]


class PathProblem(NamedTuple):
    """A model with normal noise in its transition, some rows, and the state's law before them."""

    model: Model
    rows: Row
    start: Gaussian

    def _moved(self, x: Array, z: Array, row: Row) -> Array:
        """φ, or x itself at a row that no transition leads to."""
        model, before, step = masked_stop_gradient((self.model, x, row.step), row.moves)
        law = laws.transition(model, unflatten(before, self.start.mean), step)
        return jnp.where(row.moves, flatten(law.draw_with(jax.random.key(0), z).value), x)

    def log_g(self, x: Array, row: Row) -> Scalar:
        model, x, step = masked_stop_gradient((self.model, x, row.step), any_observed(row.y))
        return laws.log_observation(model, unflatten(x, self.start.mean), row.y, step).astype(float)

    @filter_jit
    def terms(self, path: Path) -> Float[Array, " rows"]:
        """Each row's term of J. The first also has that of the state before it."""
        terms = jax.vmap(self.log_g)(path.states, self.rows) - jnp.sum(path.noises**2, 1) / 2
        return terms.at[0].add(-total(path.first_noise**2) / 2)

    def is_linear(self) -> bool:
        """Whether φ is linear in x and z together."""
        x, row = flatten(self.start.mean), take(self.rows, 0)
        z = jnp.zeros(laws.transition(self.model, self.start.mean, row.step).noise_size())
        slopes = jax.jacfwd(lambda both: self._moved(both[: len(x)], both[len(x) :], row))
        return not varies(slopes, jnp.concatenate([x, z]))

    def _periods(self) -> Periods:
        step = take(self.rows.step, 0)
        return periods_of(lambda: laws.transition(self.model, self.start.mean, step))

    def _has_angles(self) -> bool:
        x, row = self.start.mean, take(self.rows, 0)
        return (
            self._periods() is not None
            or declared_periods(laws.observation(self.model, x, row.step)) is not None
            or contains(jax.make_jaxpr(self.log_g)(flatten(x), row).jaxpr, "atan2")
        )

    @filter_jit
    def backwards(
        self,
        path: Path,
        is_concave: Bool[Array, ""] | None = None,
        factors: Factor | None = None,
        gaps: Float[Array, "rows size"] | None = None,
    ) -> Stages:
        """The backward pass. If `is_concave`, curvature that could make it fail is left out.

        With the `factors` of the states, the derivatives of log g are their means under those. The
        `gaps` are φ(x_{t-1}, z_t) - x_t, for states that the transition does not join.
        """
        size = len(path.first)

        def derivatives(x: Array, row: Row) -> tuple[Array, Array]:
            return jax.grad(self.log_g)(x, row), -jax.hessian(self.log_g)(x, row)

        def averaged(x: Array, factor: Factor, row: Row) -> tuple[Array, Array]:
            offsets = math.sqrt(size) * factor.columns().T
            at_points = jax.vmap(derivatives, (0, None))(x + jnp.vstack([offsets, -offsets]), row)
            return at_points[0].mean(0), at_points[1].mean(0)

        if factors is None:
            slopes, curvatures = jax.vmap(derivatives)(path.states, self.rows)
        else:
            slopes, curvatures = jax.vmap(averaged)(path.states, factors, self.rows)
        if is_concave is not None:
            curvatures = lax.cond(is_concave, _absolute, lambda same: same, curvatures)

        def moved(both: Array, row: Row) -> Array:
            return self._moved(both[:size], both[size:], row)

        points = jnp.hstack([path.parents(), path.noises])
        jacobians, hessians = jax.vmap(jax.jacfwd(moved))(points, self.rows), None
        if not self.is_linear():
            hessians = jax.vmap(jax.jacfwd(jax.jacfwd(moved)))(points, self.rows)
            hessians = hessians if is_concave is None else jnp.where(is_concave, 0, hessians)

        def step(later: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Stage]:
            slope, curvature, jacobian, hessian, z, gap = given
            b, a = later[0] + slope, later[1] + curvature
            b = b if gap is None else b - apply(a, gap)
            bend = None if hessian is None else -total(b[:, None, None] * hessian, 0)
            stage, earlier = _stage(b, a, jacobian[:, :size], jacobian[:, size:], z, bend)
            return earlier, stage

        given = slopes, curvatures, jacobians, hessians, path.noises, gaps
        none = jnp.zeros(size), jnp.zeros((size, size))
        (b, a), stages = lax.scan(step, none, given, reverse=True)
        first, _ = _stage(b, a, none[1], self.start.factor.columns(), path.first_noise, None)
        return Stages(first, stages)

    @filter_jit
    def forwards(self, path: Path, stages: Stages, step_size: Array | float) -> Path:
        periods = self._periods()

        def step(x: Array, given: tuple) -> tuple[Array, tuple[Array, Array]]:
            parent, z, offset, gain, row = given
            z = z + step_size * offset + apply(gain, wrapped(x - parent, periods))
            return (x := self._moved(x, z, row)), (z, x)

        z = path.first_noise + step_size * stages.first.offset
        first = flatten(self.start.mean) + apply(self.start.factor.columns(), z)
        given = path.parents(), path.noises, stages.rows.offset, stages.rows.gain, self.rows
        return Path(z, first, *lax.scan(step, first, given)[1])

    def without_noise(self) -> Path:
        first, step = flatten(self.start.mean), take(self.rows.step, 0)
        z = jnp.zeros(laws.transition(self.model, self.start.mean, step).noise_size())
        states = lax.scan(lambda x, row: (x := self._moved(x, z, row), x), first, self.rows)[1]
        return Path(
            jnp.zeros_like(first), first, jnp.broadcast_to(z, (len(states), len(z))), states
        )

    def _filtered(self) -> Float[Array, "rows size"]:
        """The means of a filter that takes one Newton step at each row."""

        def step(belief: Gaussian, row: Row) -> tuple[Gaussian, Array]:
            one = PathProblem(self.model, jax.tree.map(lambda leaf: leaf[None], row), belief)
            stages = one.backwards(plain := one.without_noise(), jnp.array(True))
            path = one.forwards(plain, stages, 1.0)
            return take(one.marginals(path, stages), 0), path.states[0]

        return lax.scan(step, self.start, self.rows)[1]

    def _starting_path(self) -> Path:
        plain = self.without_noise()
        if len(plain.states) == 1 or (self.is_linear() and not self._has_angles()):
            return plain
        means = plain._replace(states=self._filtered())
        predicted = jax.vmap(self._moved)(means.parents(), means.noises, self.rows)
        gaps = wrapped(predicted - means.states, self._periods())
        smoothed = self.forwards(means, self.backwards(means, jnp.array(True), gaps=gaps), 1.0)
        least = jnp.nan_to_num(self.terms(plain).sum(), nan=-jnp.inf)
        return select(self.terms(smoothed).sum() > least, smoothed, plain)

    def searched(self) -> tuple[Path, Stages, Bool[Array, ""]]:
        """A path near the mode, the backward pass that led to it, and whether the search ended."""

        def iterate(old: _Search) -> _Search:
            path, terms = old.path, self.terms(old.path)
            gain = (stages := self.backwards(path, old.is_concave)).expected_gain()

            def halved(search: tuple) -> tuple:
                trial = self.forwards(path, stages, step_size := search[0] / 2)
                # Near the mode the gain is lost in rounding, and the whole step is right.
                rise = jnp.sum(self.terms(trial) - terms)
                return step_size, trial, (rise > 0) | ((gain < _SMALL_GAIN) & jnp.isfinite(rise))

            _, trial, has_risen = lax.while_loop(
                lambda search: ~search[2] & (search[0] > 2.0**-_MOST_HALVINGS) & jnp.isfinite(gain),
                halved,
                (jnp.full((), 2.0), path, jnp.array(False)),
            )
            is_near, is_concave = gain < _SMALL_GAIN, ~jnp.isfinite(gain) & ~old.is_concave
            is_over = is_near | ~(has_risen | is_concave)
            path = select(has_risen, trial, path)
            return _Search(old.iterations + has_risen, path, stages, is_concave, is_near, is_over)

        path, no = self._starting_path(), jnp.array(False)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.backwards(path, no)))
        end = lax.while_loop(
            lambda search: (search.iterations < _MOST_ITERATIONS) & ~search.is_over,
            iterate,
            _Search(jnp.int32(0), path, blank, no, no, no),
        )
        return end.path, end.stages, end.is_near

    def still(self) -> "PathProblem":
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(lax.stop_gradient(arrays), rest)

    def mode(self) -> tuple[Path, Stages, Bool[Array, ""]]:
        """The mode and the backward pass there, both differentiable, and whether it was found."""
        path, stages, is_found = self.still().searched()

        def newton(
            state: tuple[Path, Stages], step_size: Array
        ) -> tuple[tuple[Path, Stages], None]:
            path = self.forwards(*state, step_size)
            return (path, self.backwards(path)), None

        # A first step of size 0 makes the states depend on the parameters again.
        step_sizes = jnp.array([0.0, *[1.0] * _FINAL_STEPS])
        (path, stages), _ = lax.scan(newton, (path, stages), step_sizes)
        return (
            path,
            stages,
            is_found & jnp.isfinite(stages.expected_gain() + self.terms(path).sum()),
        )

    def marginals(self, path: Path, stages: Stages) -> Gaussian:
        """The law of each row's state."""
        means: PyTree = jax.vmap(unflatten, (0, None))(path.states, self.start.mean)
        return Gaussian(means, stages.factors())
