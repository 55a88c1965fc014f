"""Scrambled Sobol points, and the order of points along a Hilbert curve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

from motes.numerics import draws
from motes.numerics.ancestors import take

# Each even multiplier lets a bit alter only those above it (Laine and Karras 2011; Burley 2020).
_MULTIPLIERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))
_WORD = 32
_SPARE_BITS = 6


def _reversed(word: Array) -> Array:
    for width, mask in _SWAPS:
        word = ((word >> width) & np.uint32(mask)) | ((word & np.uint32(mask)) << width)
    return word


@functools.lru_cache(maxsize=8)
def _sobol(count: int, size: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and wanted only here.

    points = qmc.Sobol(size, scramble=False, bits=_WORD).random_base2((count - 1).bit_length())
    return (points[:count] * 2.0**_WORD).astype(np.uint32)


def scrambled(key: PRNGKeyArray, count: int, size: int) -> UInt32[Array, "count size"]:
    """Sobol points under a nested scramble (Owen 1995), so that each is exactly uniform.

    They stay evenly spread when point i is given i / count as one more coordinate.
    """
    word = _reversed(jnp.asarray(_sobol(count, size))) + draws.bits(key, (size,))
    for multiplier in _MULTIPLIERS:
        word ^= word * np.uint32(multiplier)
    return _reversed(word)


def normals(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """The normal quantiles of scrambled Sobol points."""
    word = scrambled(key, count, size)
    is_upper = (word >> 31) == 1
    return draws.normal_from_bits(jnp.where(is_upper, ~word << 1, (word << 1) | 1)).astype(float)


def hilbert_index(cells: list[UInt32[Array, "..."]], bits: int) -> UInt32[Array, "..."]:
    """The place on the curve of the cell with these coordinates (Skilling 2004)."""
    axes = list(cells)
    for level in range(bits - 1, 0, -1):
        bit, below = np.uint32(1 << level), np.uint32((1 << level) - 1)
        for place in range(len(axes)):
            is_set = (axes[place] & bit) != 0
            swap = jnp.where(is_set, np.uint32(0), (axes[0] ^ axes[place]) & below)
            axes[place] ^= swap
            axes[0] ^= jnp.where(is_set, below, swap)
    gray = jnp.zeros_like(axes[0])
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            gray = (gray << 1) | ((axis >> level) & 1)
    for width in (1, 2, 4, 8, 16):
        gray ^= gray >> width
    return gray


def _argsort(keys: UInt32[Array, " count"], bits: int) -> Int32[Array, " count"]:
    """The order of keys by their leading bits, which are enough to tell nearly all apart.

    XLA sorts one array of words eight times as fast as a pair. So each pass packs a digit of the
    key above the position that it has so far, from the least digit to the most.
    """
    index_bits = max((len(keys) - 1).bit_length(), 1)
    width, places = _WORD - index_bits, lax.iota(jnp.uint32, len(keys))
    passes = -(-min(index_bits + _SPARE_BITS, bits) // width)
    order = None
    for digit in reversed(range(passes)):
        words = keys if order is None else take(keys, order)
        packed = (words << (_WORD - bits + digit * width)) >> index_bits << index_bits
        moves = (lax.sort(packed | places) & np.uint32(2**index_bits - 1)).astype(jnp.int32)
        order = moves if order is None else take(order, moves)
    return jnp.asarray(order)


def spatial_order(points: Float[Array, "count size"]) -> Int32[Array, " count"]:
    """An order in which neighbours are close. Only the first 32 coordinates count."""
    points = points[:, :_WORD]
    size = points.shape[1]
    bits = min(_WORD // size, 24 if size == 1 else 11)
    usable = jnp.isfinite(points)
    centred = jnp.where(usable, points - jnp.mean(points, 0, where=usable), 0)
    spread = jnp.sqrt(jnp.mean(centred**2, 0))
    # The logistic curve that is closest to the normal's fills the cells most evenly.
    shares = jax.nn.sigmoid(1.7 * centred / jnp.where(spread > 0, spread, 1))
    cells = jnp.minimum(shares * 2**bits, 2**bits - 1).astype(jnp.int32).astype(jnp.uint32)
    index = cells[:, 0] if size == 1 else hilbert_index(list(cells.T), bits)
    return _argsort(index, bits * size)
