"""Running one function by both back ends. XLA's answer is the reference."""

import jax
import numpy as np

from motes import native
from motes.native import lowering

LANES = 37
"""No multiple of any vector's width."""


def natively(fn, lanes=LANES):
    """`fn` as machine code. It fails if any of it would be left to XLA."""

    def marked(*arguments):
        return native.run(lambda: fn(*arguments), lanes=lanes)

    def checked(*arguments):
        traced = jax.jit(marked).trace(*arguments)
        (own,) = lowering.marked_within(traced.jaxpr)
        obstacle = lowering.program_or_obstacle(own["jaxpr"], lanes)
        assert not isinstance(obstacle, str), obstacle
        lowered = traced.lower()
        assert "motes_native" in lowered.as_text()
        return lowered.compile()(*arguments)

    return checked


def plain(leaf):
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def assert_agree(fn, *arguments, lanes=LANES, ulps=0, scale=0.0, by_xla=jax.jit):
    """Floats may differ by so many units in the last place, of themselves or else of `scale`."""
    found, expected = natively(fn, lanes)(*arguments), by_xla(fn)(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        a, b = plain(a), plain(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), path
        if a.dtype.kind == "f":
            unit = ulps * float(np.finfo(a.dtype).eps)
            np.testing.assert_allclose(a, b, rtol=unit, atol=unit * scale, err_msg=str(path))
        else:
            np.testing.assert_array_equal(a, b, err_msg=str(path))
