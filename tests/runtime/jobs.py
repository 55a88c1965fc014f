"""Work to run in other processes: on several devices, on several hosts, or until it is killed."""

import warnings

import jax
import jax.numpy as jnp

import motes
from motes import distributions as dist
from motes import samplers
from tests.models import Autoregression, series
from tests.samplers.conjugate import PRIOR, Noisy, Y


class Costly(Autoregression):
    def transition(self, x, step):
        def part(x, step):
            return dist.Normal(x + (self.rho - 1) * x * step.dt, self.tau * jnp.sqrt(step.dt))

        return motes.dynamics.SubSteps(part, x, step, num_steps=100)


def one_filter(key):
    return motes.filter(Autoregression(), series(30), motes.ParticleFilter(300), key=key)


def filters(key, **options):
    found = motes.batch(one_filter, **options)(jax.random.split(key, 37))
    return found.log_likelihood, found.mean, jax.random.key_data(found.state.key)


def smc2(key, **options):
    method, algorithm = samplers.SMC2(200, max_particles=200), motes.ParticleFilter(200)
    found = motes.posterior(Noisy(), PRIOR, Y[:15], algorithm, key=key, method=method, **options)
    return found.samples, found.log_evidence


def chains(key, **options):
    method, algorithm = samplers.PMMH(200, 5, num_warmup=40), motes.ParticleFilter(300)
    return motes.posterior(Noisy(), PRIOR, Y, algorithm, key=key, method=method, **options).samples


def panel(key):
    data = motes.Panel([series(30 - place, seed=place) for place in range(7)])
    return jax.value_and_grad(motes.log_likelihood)(
        Autoregression(), data, motes.ParticleFilter(300), key=key
    )


def particles(key):
    return jax.value_and_grad(motes.log_likelihood)(
        Costly(), series(5), motes.ParticleFilter(1000, ess_threshold=0), key=key
    )


def starts(key):
    found = motes.fit(Noisy(), series(200), motes.KalmanFilter(), key=key, fixed="rho", starts=40)
    return found.starts.log_likelihood, found.model


def fit(key, **options):
    method = motes.estimators.IteratedFiltering(150)
    found = motes.fit(
        Noisy(), Y, motes.ParticleFilter(2000), key=key, method=method, fixed="rho", **options
    )
    return found.model, found.standard_errors, found.log_likelihood, found.trace


def disagreement(key):
    try:
        filters(jax.random.fold_in(key, jax.process_index()))
    except ValueError as error:
        return str(error)
    return ""


def run(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MonteCarloWarning)  # These runs are short.
        return jax.tree.leaves(globals()[name](jax.random.key(0), **options))
