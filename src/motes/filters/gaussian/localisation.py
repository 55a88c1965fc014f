"""Which observations may correct each entry of a wide state, and how strongly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32
from scipy import sparse

from motes.core import options
from motes.runtime.tracing import is_traced

# Two entries of the state are neighbours if their rows of weights have at least this cosine.
_LEAST_OVERLAP = 0.1


def taper(distances: ArrayLike, half_width: float) -> np.ndarray | Array:
    """Weights that fall smoothly from 1 at a distance of 0 to 0 at twice `half_width`.

    This is the fifth-order function of Gaspari and Cohn (1999). Given the distance from each entry
    of the state to each entry of the observation, it makes the `localization` of an
    `EnsembleKalmanFilter`.
    """
    width = options.number(half_width, "half_width", "a positive distance", low=1e-30)
    xp: Any = jnp if is_traced(distances) else np
    r = xp.asarray(distances, float) / width
    if xp is np and not (r >= 0).all():
        raise ValueError("`distances` holds a negative number or NaN. Pass absolute distances.")
    near, far = xp.minimum(r, 1), xp.clip(r, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # The outer piece is in factors, so that it cannot round to below 0.
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return xp.where(r <= 1, inner, outer)


class Neighbours(NamedTuple):
    """The entries of each row of a sparse matrix, padded to one length with weights of 0."""

    places: Int32[Array, "rows most"]
    weights: Float[Array, "rows most"]

    @classmethod
    def of(cls, matrix: Any) -> "Neighbours":
        rows = sparse.csr_array(matrix)
        rows.eliminate_zeros()
        starts = np.asarray(rows.indptr)
        slots = starts[:-1, None] + np.arange(np.diff(starts).max(initial=1))
        slots = np.where(slots < starts[1:, None], slots, -1)
        places, weights = (np.pad(part, (0, 1))[slots] for part in (rows.indices, rows.data))
        with jax.ensure_compile_time_eval():
            return cls(jnp.asarray(places, jnp.int32), jnp.asarray(weights, float))


class Localisation(NamedTuple):
    """A matrix of weights by state entry and observation entry, in three sparse forms."""

    of_state: Neighbours
    """For each entry of the state, the observations that correct it."""
    earlier: Neighbours
    """For each observation, those before it that correct the entry to which it is nearest."""
    overlaps: Neighbours
    """For each entry of the state, the entries that much the same observations correct."""

    @classmethod
    def of(cls, weights: Any) -> "Localisation":
        if is_traced(weights):
            raise TypeError(
                "`localization` decides which entries are neighbours, and so cannot be traced. "
                "Make the filter outside jit, or compute the matrix with NumPy."
            )
        given = weights if sparse.issparse(weights) else np.asarray(weights, float)
        values = np.asarray(given.data if sparse.issparse(weights) else given)
        if given.ndim != 2 or not ((values >= 0) & (values <= 1 + 1e-6)).all() or not values.any():
            raise ValueError(
                "`localization` must be a matrix of weights from 0 to 1, with a row for each entry "
                "of the state and a column for each entry of the observation. Make it with "
                "motes.taper(distances, half_width)."
            )
        matrix: Any = sparse.csr_array(given)
        earlier = sparse.tril(matrix[np.ravel(matrix.argmax(0))], -1)
        lengths = np.sqrt(np.ravel((matrix * matrix).sum(1)))
        unit: Any = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ matrix
        cosines = (unit @ unit.T).maximum(sparse.eye_array(len(lengths)))
        overlaps = cosines * (cosines > _LEAST_OVERLAP)
        return cls(*map(Neighbours.of, (matrix, earlier, overlaps)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.of_state.places), len(self.earlier.places)
