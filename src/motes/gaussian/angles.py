"""Which entries of a law are angles, whose differences must be taken the short way round."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array

from motes.core.dependence import contains
from motes.distributions import Joint, Mixture, WrappedNormal
from motes.distributions.base import Distribution
from motes.distributions.continuous import TURN
from motes.gaussian.normal import Gaussian, Periods, flatten

_RADIANS_AND_DEGREES = (1.0, math.degrees(1))


def _declared(law: Distribution | Gaussian) -> np.ndarray:
    match law:
        case Gaussian():
            return np.zeros(len(law.factor.root))
        case Joint():
            return np.concatenate([np.zeros(0), *map(_declared, law.parts)])
        case Mixture():
            return np.max(list(map(_declared, law.parts)), 0)
    size = sum(leaf.size for leaf in jax.tree.leaves(law.template()))
    return np.full(size, TURN if isinstance(law, WrappedNormal) else 0.0)


def declared_periods(law: Distribution | Gaussian) -> Periods:
    """The periods: a full turn for each entry of a `WrappedNormal`, and 0 for any other."""
    periods = _declared(law)
    return jnp.asarray(periods) if periods.any() else None


def _arctan2_periods(centre: Callable[[], Array]) -> Periods:
    """A full turn for each entry that moves one for one with an `arctan2`, in radians or degrees.

    The traced program is run with chosen values in place of each `arctan2`. So a bearing less a
    heading is an angle, and neither its sine nor a steering term in proportion to it is.
    """
    if not contains(jax.make_jaxpr(centre)().jaxpr, "atan2"):
        return None
    with jax.disable_jit():  # Inlines calls, such as that of jnp.angle.
        traced = jax.make_jaxpr(lambda: centre())()
    program = traced.jaxpr
    outputs = [
        equation.outvars[0] for equation in program.eqns if equation.primitive is lax.atan2_p
    ]
    if not outputs:
        return None
    of_angles = program.replace(
        invars=outputs,
        eqns=[equation for equation in program.eqns if equation.primitive is not lax.atan2_p],
        debug_info=program.debug_info._replace(arg_names=None),
    )
    shapes: list[Any] = [output.aval for output in outputs]

    def steepest(angle: float) -> Array:
        slopes = jax.jacfwd(
            lambda angles: eval_jaxpr(of_angles, lax.stop_gradient(traced.consts), *angles)[0]
        )([jnp.full_like(shape, angle) for shape in shapes])
        return jnp.abs(jnp.hstack([slope.reshape(len(slope), -1) for slope in slopes])).max(1)

    slopes = jnp.stack([steepest(1.0), steepest(-2.0)])
    matches = [(jnp.abs(slopes / unit - 1) < 1e-5).all(0) for unit in _RADIANS_AND_DEGREES]
    return jnp.select(matches, [TURN * unit for unit in _RADIANS_AND_DEGREES], 0.0)


def periods_of(make_law: Callable[[], Distribution]) -> Periods:
    """The period of each entry that is a `WrappedNormal`, or that an `arctan2` gives."""

    def centre() -> Array:
        law = make_law()
        return flatten(law.draw_with(jax.random.key(0), jnp.zeros(law.noise_size())).value)

    declared, inherited = declared_periods(make_law()), _arctan2_periods(centre)
    if declared is None or inherited is None:
        return inherited if declared is None else declared
    return jnp.where(declared > 0, declared, inherited)
