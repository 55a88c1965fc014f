"""Which entries of a law are angles, whose differences must be taken the short way round."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array

from motes.distributions import Joint, WrappedNormal
from motes.distributions.base import Distribution
from motes.distributions.continuous import TURN
from motes.gaussian.normal import Periods


def _declared(law: Distribution) -> list[float]:
    if isinstance(law, Joint):
        return [period for part in law.parts for period in _declared(part)]
    size = sum(leaf.size for leaf in jax.tree.leaves(law.template()))
    return [TURN if isinstance(law, WrappedNormal) else 0.0] * size


def _inherited(mean_at: Callable[[Array], Array], vector: Array) -> Periods:
    """How far each entry jumps when an `arctan2` crosses its cut, if it is linear in that angle.

    The traced program is run with chosen values in place of each `arctan2`. So a bearing in
    degrees has a period of 360, and the sine of one has none.
    """
    traced = jax.make_jaxpr(mean_at)(vector)
    program = traced.jaxpr
    cuts = [equation.outvars[0] for equation in program.eqns if equation.primitive is lax.atan2_p]
    if not cuts:
        return None
    opened = program.replace(
        invars=[*program.invars, *cuts],
        eqns=[equation for equation in program.eqns if equation.primitive is not lax.atan2_p],
        debug_info=program.debug_info._replace(arg_names=None),
    )

    def mean_with(moved: object, angle: Array) -> Array:
        angles = [jnp.full_like(cut.aval, angle if cut is moved else 1) for cut in cuts]
        return eval_jaxpr(opened, traced.consts, vector, *angles)[0]

    periods = []
    for cut in cuts:
        base, near, far = (mean_with(cut, jnp.array(angle)) for angle in (1.0, 2.0, 1 + TURN))
        is_linear = jnp.abs((far - base) - TURN * (near - base)) < 1e-2 * jnp.abs(far - base)
        periods.append(jnp.where(is_linear, jnp.abs(far - base), 0))
    return lax.stop_gradient(jnp.stack(periods).max(0))


def periods_of(law: Distribution, mean_at: Callable[[Array], Array], vector: Array) -> Periods:
    """The period of each entry: of a `WrappedNormal`, or with a mean that is an `arctan2`."""
    declared, inherited = np.array(_declared(law)), _inherited(mean_at, vector)
    if inherited is None:
        return jnp.asarray(declared) if declared.any() else None
    return jnp.where(declared > 0, declared, inherited)
