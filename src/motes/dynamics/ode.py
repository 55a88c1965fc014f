"""A deterministic transition: the solution of dx / dt = field(x, t) across the gap between rows.

diffrax solves it (Kidger 2021), by default with the Runge-Kutta pair of Tsitouras (2011). Its clock
starts from 0 in each gap, so a date far from 0 costs it no precision.
"""

from collections.abc import Callable, Iterable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from motes.core import extras, options
from motes.core.timeline import Step
from motes.distributions.base import Draw, all_of, as_float, mark_invalid
from motes.distributions.marks import solved
from motes.dynamics.base import Evolution, checked_step, like_state, zeroed
from motes.dynamics.stepping import at_exact_time, step_within


@final
class ODE(Evolution):
    """The state after `step.dt` under an ordinary differential equation. It needs the `ode` extra.

    The steps adapt to the tolerances. It has no density, and derivatives of any order pass through
    the solver. For noise as well, put its `value` in a law: `Normal(ODE(...).value, scale)`.

    Args:
        field: `field(x, step)` gives dx / dt at `step.time`, in the structure and shapes of `x`.
        x: The state that `transition` was given. Integers become real numbers.
        step: The step that it was given.
        reset: Names of entries of the state that start from 0 after each row, observed or not.
        step_size: The longest step, which keeps the solver from stepping over a short pulse.
        solver: An adaptive solver from diffrax, such as `Kvaerno5()` for a stiff equation.
        rtol: The error allowed in a step, relative to the size of each entry.
        atol: The error allowed in an entry that is near 0.
        max_steps: A gap that needs more steps is a `motes.ModelError`.
    """

    field: Callable[[PyTree, Step], PyTree]
    x: PyTree
    step: Step
    solver: Any
    controller: Any
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        field: Callable[[PyTree, Step], PyTree],
        x: PyTree,
        step: Step,
        *,
        reset: str | Iterable[str] = (),
        step_size: float | None = None,
        solver: Any = None,
        rtol: float = 1e-6,
        atol: float = 1e-12,
        max_steps: int = 4096,
    ) -> None:
        diffrax = extras.imported("diffrax", "motes.dynamics.ODE", "ode")
        self.field, self.step = (
            options.function(field, "field", "x", "step"),
            checked_step(step, "ODE"),
        )
        self.x = jax.tree.map(as_float, zeroed(x, reset))
        solver = diffrax.Tsit5() if solver is None else solver
        self.solver = options.instance(
            solver, diffrax.AbstractAdaptiveSolver, "solver", "diffrax.Kvaerno5()"
        )
        if step_size is not None and not isinstance(step_size, jax.Array):
            step_size = options.number(step_size, "step_size", "a positive time", low=1e-30)
        self.controller = diffrax.PIDController(
            options.number(rtol, "rtol", "a small positive number, as in 1e-6", 1, 1e-16),
            options.number(atol, "atol", "a positive number, as in 1e-12", low=1e-30),
            dtmax=step_size,
        )
        self.max_steps = options.whole_number(max_steps, "max_steps")

    @property
    def value(self) -> PyTree:
        """The state at the end of the gap, or NaN if the solver failed."""
        return self._solved()[0]

    def _slope(self, elapsed: Any, x: PyTree, _: Any = None) -> PyTree:
        step = step_within(self.step, self.step.dt - elapsed, self.step.dt)
        slope = at_exact_time(lambda step: like_state(self.field(x, step), x, (), "field"), step)
        return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), slope, x)

    def _solved(self) -> tuple[PyTree, Bool[Array, ""]]:
        diffrax, gap = extras.imported("diffrax", "motes.dynamics.ODE", "ode"), self.step.dt
        slope = self._slope(0.0, self.x)
        # A field of NaN would use up every step, and hold up a whole batch.
        can_start = all_of(map(jnp.isfinite, jax.tree.leaves(slope))) & (gap >= 0)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *arguments: self._slope(*arguments)),
            self.solver,
            t0=0,
            t1=jnp.where(can_start, gap, 0),
            dt0=jax.lax.stop_gradient(jnp.where(gap > 0, gap / 4, 1)),
            y0=self.x,
            stepsize_controller=self.controller,
            # Only this adjoint serves forward mode too, which the extended Kalman filter uses.
            adjoint=diffrax.DirectAdjoint(),
            max_steps=self.max_steps,
            throw=False,
        )
        valid = can_start & (solution.result == diffrax.RESULTS.successful)
        x = jax.tree.map(lambda leaf: mark_invalid(leaf[0], valid), solution.ys)
        return solved(x, jax.tree.map(lambda x, v: x + gap * v, self.x, slope)), valid

    def template(self) -> PyTree:
        return jax.eval_shape(lambda: self.x)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return Draw(*self._solved(), jnp.zeros(()))

    def skeleton(self) -> PyTree:
        return self.value

    def explain(self, key: PRNGKeyArray) -> str | None:
        if not all_of(map(jnp.isfinite, jax.tree.leaves(self._slope(0.0, self.x)))):
            return "The `field` of the ODE is NaN or infinite at the start of the gap."
        return (
            f"The ODE was not solved in {self.max_steps:,} steps. Its solution may explode, or its "
            "field turn NaN. If it is stiff, pass solver=diffrax.Kvaerno5(); otherwise raise "
            "`atol` or `max_steps`."
        )
