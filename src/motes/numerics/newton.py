"""The step of Newton's method."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def newton_step(gradient: Float[Array, " size"], hessian: Array) -> Float[Array, " size"]:
    """A Newton step that goes uphill for curvatures of any sign, and is the same in any units."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    scales = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    eigenvalues, eigenvectors = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    coefficients = jnp.sum(eigenvectors * (scales * gradient)[:, None], 0)
    coefficients /= jnp.maximum(jnp.abs(eigenvalues), 100 * jnp.finfo(gradient.dtype).eps)
    return scales * jnp.sum(eigenvectors * coefficients, 1)
