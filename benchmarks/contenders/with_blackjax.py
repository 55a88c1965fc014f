"""BlackJAX's adaptive tempering, jitted whole, with each move tuned from the weighted cloud.

It has no default move or ESS target. Its default of ten moves is run with a random walk.
"""

import functools
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, random_walk
from blackjax.smc import resampling
from blackjax.smc.waste_free import waste_free_smc

from benchmarks.contenders import logistic


def _kernel(move: str, normal: logistic.Normal, leaps: int) -> tuple[Callable, Callable]:
    size = len(normal.mean)
    if move == "random walk":
        step = random_walk.normal(2.38 / size**0.5 * normal.factor)
        kernel = functools.partial(random_walk.build_additive_step(), random_step=step)
        return kernel, random_walk.init
    if move == "independent":
        kernel = functools.partial(
            random_walk.build_irmh(),
            proposal_distribution=normal.sample,
            proposal_logdensity_fn=lambda _, to: normal.log_density(to.position),
        )
        return kernel, random_walk.init
    # One leap is preconditioned MALA. More go about a quarter of the way round a normal target.
    kernel = functools.partial(
        hmc.build_kernel(),
        step_size=min(1.65 / size ** (1 / 6), 1.6 / leaps),
        inverse_mass_matrix=normal.factor @ normal.factor.T,
        num_integration_steps=leaps,
    )
    return kernel, hmc.init


def build_sampler(
    scale: float,
    design: np.ndarray,
    num_particles: int,
    move: str = "random walk",
    moves: int = 10,
    ess: float = 0.5,
    waste_free: bool = False,
    leaps: int = 3,
) -> Callable[[int], float]:
    size, strategy = num_particles, {"num_mcmc_steps": moves}
    if waste_free:
        size -= size % (moves + 1)
        strategy = {"num_mcmc_steps": None, "update_strategy": waste_free_smc(size, moves + 1)}

    @jax.jit
    def run(design: jax.Array, seed: int) -> jax.Array:
        def stage(carry: tuple) -> tuple:
            state, log_evidence, key = carry
            key, now = jax.random.split(key)
            state, info = blackjax.adaptive_tempered_smc(
                functools.partial(logistic.log_prior, scale),
                functools.partial(logistic.log_likelihood, design),
                *_kernel(move, logistic.fit_normal(state.particles, state.weights), leaps),
                mcmc_parameters={},
                resampling_fn=resampling.systematic,
                target_ess=ess,
                **strategy,
            ).step(now, state)
            return state, log_evidence + info.log_likelihood_increment, key

        first, key = jax.random.split(jax.random.key(seed))
        cloud = scale * jax.random.normal(first, (size, design.shape[1]))
        start = blackjax.adaptive_tempered_smc.init(cloud), 0.0, key
        return jax.lax.while_loop(lambda carry: carry[0].tempering_param < 1, stage, start)[1]

    rows = jnp.array(design)
    return lambda seed: float(run(rows, seed))
