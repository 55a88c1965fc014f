"""Whether a state that the user passes can take the place of the one that a run starts from."""

import jax
import numpy as np
from jaxtyping import PyTree


def have_one_layout(first: PyTree, second: PyTree) -> bool:
    """Whether the trees have one structure, and their arrays the same shapes and dtypes."""
    return jax.tree.structure(first) == jax.tree.structure(second) and all(
        np.shape(a) == np.shape(b) and len({x.dtype for x in (a, b) if hasattr(x, "dtype")}) < 2
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    )


def require_resumable(state: PyTree, fresh: PyTree, settings: str) -> None:
    """Refuse a state that is unlike `fresh`. `settings` lists the arguments that shape it."""
    if not have_one_layout(state, fresh):
        raise ValueError(
            f"`state` comes from another {settings} or precision. Resume with those of the call "
            "that made it."
        )
