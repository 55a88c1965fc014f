"""The ensemble transform (Bishop, Etherton and Majumdar 2001), and its local form, the LETKF.

Let A be the members' anomalies. With both in units of the observation's noise, let Y be the
anomalies of their predicted observations over sqrt(N - 1), and d the innovation:

    T     = (I + Y Y')^(-1/2)
    mean <- mean + A' T^2 Y d / sqrt(N - 1),        A <- T A

With fewer observations than members, the same is computed from I + Y' Y. The LETKF (Hunt, Kostelich
and Szunyogh 2007) does this for each entry of the state alone, and divides the variance of each
observation's noise by its weight for that entry.

A small ensemble cannot give the joint density of a wide observation. So the local log-likelihood
takes each observation given only the earlier ones near it (Vecchia 1988), by the same local update.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from motes.distributions.base import Scalar
from motes.filters.gaussian.localisation import Localisation, Neighbours
from motes.runtime import lapack


class Whitened(NamedTuple):
    """A row in units of its noise. Each field is 0 in an entry that is missing."""

    anomalies: Float[Array, "members count"]
    """Y."""
    innovation: Float[Array, " count"]
    perturbations: Float[Array, "members count"] | None
    """For perturbed observations, a draw of the noise for each member."""

    def near(self, neighbours: Neighbours) -> "Whitened":
        """The observations at one row's places, with their weights."""
        scales = jnp.sqrt(neighbours.weights)
        y, d, e = jax.tree.map(lambda part: part[..., neighbours.places], self)
        # The noise grows as the weight falls, so its draws stay standard.
        return Whitened(y * scales, d * scales, e)


class _Transform(NamedTuple):
    """For a matrix W with no more rows than columns, and P = I + W W'."""

    root: Float[Array, "rows rows"]
    """P^(-1/2)."""
    gain: Float[Array, "rows columns"]
    """P^(-1) W. As a product of `root` and W, rounding would swamp it when W is large."""
    log_det: Scalar
    """Of `root`."""


def _decomposed(wide: Array) -> tuple[_Transform, Array, Array]:
    """The transform, the eigenvectors of P, and the square roots of its eigenvalues."""
    left, singular, right = lapack.svd(wide)
    s = jnp.hypot(1, singular)
    gain = (left * (singular / s / s)) @ right
    return _Transform((left / s) @ left.T, gain, -jnp.log(s).sum()), left, s


@jax.custom_jvp
def _transform(wide: Array) -> _Transform:
    return _decomposed(wide)[0]


@_transform.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Transform, _Transform]:
    (wide,), (change,) = primals, tangents
    transform, vectors, s = _decomposed(wide)
    gain, turned = transform.gain, vectors.T @ change
    # The divided differences of 1 / sqrt stay finite where eigenvalues are equal.
    half = turned @ (wide.T @ vectors)
    of_root = vectors @ (-(half + half.T) / (s[:, None] * s * (s[:, None] + s))) @ vectors.T
    of_gain = (vectors / s**2) @ (turned - (turned @ wide.T) @ gain) - (gain @ change.T) @ gain
    return transform, _Transform(of_root, of_gain, -jnp.sum(gain * change))


def corrections(anomalies: Float[Array, "members size"], row: Whitened) -> tuple[Array, Scalar]:
    """What the update adds to each member; and log N(d; 0, I + Y' Y), less its constant."""
    (y, d, perturbations), scale = row, math.sqrt(len(anomalies) - 1)
    is_narrow = y.shape[1] < len(y)
    root, gain, log_det = _transform(y.T if is_narrow else y)
    gain = gain.T if is_narrow else gain
    weights = gain @ d
    squares = jnp.sum(weights**2) + jnp.sum((d - weights @ y) ** 2)
    log_density = log_det - squares / 2
    if perturbations is not None:
        return (d - scale * y - perturbations) @ (gain.T @ anomalies) / scale, log_density
    if is_narrow:
        shrinkage = gain @ lapack.solve(jnp.eye(len(root)) + root, y.T @ anomalies)
    else:
        shrinkage = anomalies - root @ anomalies
    return weights @ anomalies / scale - shrinkage, log_density


def local_corrections(
    anomalies: Float[Array, "members size"],
    row: Whitened,
    observed: Bool[Array, " count"],
    localisation: Localisation,
) -> tuple[Array, Scalar]:
    """As `corrections`, with each entry of the state updated by its own neighbours."""
    scale = math.sqrt(len(anomalies) - 1)

    def of_entry(own: Array, neighbours: Neighbours) -> Array:
        return corrections(own[:, None], row.near(neighbours))[0][:, 0]

    def log_density(own: Array, innovation: Array, earlier: Neighbours) -> Scalar:
        near = row._replace(perturbations=None).near(earlier)
        predicted = scale * own + corrections(scale * own[:, None], near)[0][:, 0]
        variance = 1 + predicted.var(ddof=1)
        return -((innovation - predicted.mean()) ** 2 / variance + jnp.log(variance)) / 2

    terms = jax.vmap(log_density, (1, 0, 0))(row.anomalies, row.innovation, localisation.earlier)
    shifts = jax.vmap(of_entry, (1, 0), 1)(anomalies, localisation.of_state)
    return shifts, jnp.sum(jnp.where(observed, terms, 0))
