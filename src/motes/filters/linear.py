"""Reading a model's laws as linear maps with Gaussian noise, or refusing them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PyTree

from motes.core.dependence import STEP_FUNCTIONS, trace_reach, union
from motes.distributions import Dirac, Joint, MultivariateNormal, Normal, Pushforward
from motes.distributions.base import Distribution
from motes.distributions.foreign import Foreign
from motes.kernels.factors import Factor, decompose

# These have a constant slope, and yet are not linear.
_NOT_LINEAR = STEP_FUNCTIONS | {"rem", "stop_gradient"}


class Gaussian(NamedTuple):
    """A normal law. The factor's rows follow the flattened entries of the mean."""

    mean: PyTree
    factor: Factor


class Affine(NamedTuple):
    """A normal law whose mean is linear in a point, at one such point."""

    law: Gaussian
    slope: Float[Array, "size point"]

    def spread(self, factor: Factor) -> Factor:
        """The covariance of the value, when the point has this covariance."""
        # Accelerators would otherwise multiply in reduced precision.
        carried = jnp.matmul(self.slope, factor.root, precision="highest")
        noise = self.law.factor
        return Factor(
            jnp.hstack([carried, noise.root]), jnp.hstack([factor.weights, noise.weights])
        )


def flatten(tree: PyTree) -> Float[Array, " size"]:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    pieces = jnp.split(vector, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
    return structure.unflatten(
        p.reshape(leaf.shape) for p, leaf in zip(pieces, leaves, strict=True)
    )


def _refusal(method: str, problem: str) -> TypeError:
    return TypeError(
        f"KalmanFilter needs a linear-Gaussian model, but {problem.format(f'`{method}`')}. "
        "Use ParticleFilter() for this model."
    )


def read_gaussian(law: Distribution, method: str) -> Gaussian:
    """The mean and covariance of a law that the model's `method` returned."""
    match law:
        case Normal():
            mean, scale = jnp.broadcast_arrays(law.loc, law.scale)
            variances = jnp.where(scale >= 0, scale**2, jnp.nan)
            return Gaussian(mean, Factor(jnp.eye(mean.size), flatten(variances)))
        case MultivariateNormal():
            mean = jnp.broadcast_to(law.loc, law.covariance.shape[:1])
            return Gaussian(mean, decompose(law.covariance.astype(float), triangular=False))
        case Dirac():
            size = len(flatten(law.value))
            return Gaussian(law.value, Factor(jnp.zeros((size, 0)), jnp.zeros(0)))
        case Joint():
            parts = [read_gaussian(part, method) for part in law.parts]
            roots, weights = zip(*(part.factor for part in parts), strict=True)
            mean = law.structure.unflatten(part.mean for part in parts)
            return Gaussian(mean, Factor(block_diag(*roots), jnp.concatenate(weights)))
        case Pushforward():
            noise = read_gaussian(law.parts[0], method)
            affine = read_affine(lambda value: Dirac(law.fn(value)), noise.mean, method, "noise")
            return Gaussian(affine.law.mean, affine.spread(noise.factor))
    name = type(law.law if isinstance(law, Foreign) else law).__name__
    raise _refusal(method, f"{{}} returns a {name}, which is not normal")


def read_affine(
    law_at: Callable[[PyTree], Distribution], point: PyTree, method: str, argument: str = "state"
) -> Affine:
    """The law at a point and the slope of its mean, refused unless it is linear everywhere.

    Linearity is read from the traced program, so no choice of test points can be unlucky.
    """

    def moments(vector: Array) -> tuple[Array, Gaussian]:
        law = read_gaussian(law_at(unflatten(vector, point)), method)
        return flatten(law.mean), law

    vector = flatten(point)
    linearize = jax.jit(jax.jacfwd(moments, has_aux=True))
    slope, law = linearize(vector)
    jumps = union(trace_reach(lambda v: moments(v)[0], (vector,), ["point"], _NOT_LINEAR)).rough
    if jumps or _varies(lambda v: linearize(v)[0], vector):
        raise _refusal(method, f"the mean of {{}} is not linear in the {argument}")
    if _varies(lambda v: linearize(v)[1].factor, vector):
        raise _refusal(method, f"the variance of {{}} depends on the {argument}")
    return Affine(law, slope)


def _varies(fn: Callable[[Array], PyTree], vector: Array) -> bool:
    """Whether the result is computed from the argument, which `vmap` tracks exactly."""
    try:
        jax.eval_shape(jax.vmap(fn, out_axes=None), vector[None])
    except ValueError:
        return True
    return False
