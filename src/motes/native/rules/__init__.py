"""How each of JAX's primitives becomes nodes. Importing a module registers its rules."""

from motes.native.rules import (
    arithmetic,
    composite,
    control,
    indexing,
    linalg,
    random,
    reductions,
    shapes,
)

__all__ = [
    "arithmetic",
    "composite",
    "control",
    "indexing",
    "linalg",
    "random",
    "reductions",
    "shapes",
]
