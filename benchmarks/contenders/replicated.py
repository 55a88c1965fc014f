"""A JAX peer's filter, run once or as a batch of replicates."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial

FORMS = ("vmap", "loop")
"""In a loop, a filter that does not resample skips the work. Under `vmap` it cannot."""


def builders(likelihood: Callable[..., Partial]) -> tuple[Callable, Callable]:
    """`build` and `build_batch`, from what gives a jitted function of a seed."""

    def build(*problem: object, model: str = "") -> Callable[[int], float]:
        run = likelihood(*problem, model)
        return lambda seed: float(run(seed))

    def build_batch(*problem: object, count: int, form: str) -> Callable[[int], list]:
        def share(run: Partial, seeds: jax.Array) -> jax.Array:
            return jax.vmap(run)(seeds) if form == "vmap" else jax.lax.map(run, seeds)

        if jax.device_count() > 1:
            mesh, parts = Mesh(np.array(jax.devices()), ("seeds",)), PartitionSpec("seeds")
            specs = {"in_specs": (PartitionSpec(), parts), "out_specs": parts}
            share = jax.shard_map(share, mesh=mesh, check_vma=False, **specs)
        run, batched = likelihood(*problem), jax.jit(share)
        return lambda seed: batched(run, seed * count + np.arange(count)).tolist()

    return build, build_batch
