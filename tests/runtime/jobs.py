"""Work to run in other processes: on several devices, on several hosts, or until it is killed."""

import json
import math
import re
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import motes
from motes import distributions as dist
from motes import samplers
from motes.numerics.ancestors import take
from motes.runtime import shards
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


def _split_smc2(key, rows, **options):
    """Fifty θ-particles, which three devices cannot share equally, and whose filters must grow."""
    method, algorithm = (
        samplers.SMC2(50, min_acceptance=0.9, max_particles=80),
        motes.ParticleFilter(40),
    )
    with mock.patch.object(shards, "FEWEST_BYTES", 0):
        return motes.posterior(Noisy(), PRIOR, rows, algorithm, key=key, method=method, **options)


def split_smc2(key, **options):
    begun = _split_smc2(key, Y[:8], **options)
    found = _split_smc2(key, Y[8:15], state=begun.state)
    return found.samples, found.log_evidence, found.history, begun.log_evidence


def split_smc2_under_jit(key):
    found = jax.jit(lambda key: _split_smc2(key, Y[:8]))(key)
    return found.samples, found.log_evidence


def large_smc2(key, num_particles):
    """The posterior, and the most bytes that this process has held."""
    method = samplers.SMC2(1000, ess_threshold=0.9, num_moves=2, max_particles=num_particles)
    algorithm = motes.ParticleFilter(num_particles)
    found = motes.posterior(Noisy(), PRIOR, Y[:6], algorithm, key=key, method=method)
    assert found.history.acceptance_rate[-1] > 0  # So it has resampled and moved.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]
    return 1024 * int(peak), found.samples, found.log_evidence


def exchanges(key):
    """Resampling, with ancestors that stay, drift, all come from one end, and are in no order."""
    batch = {"large": jax.random.normal(key, (100, 40)), "small": jnp.arange(100)}
    drawn = jax.random.randint(key, (100,), 0, 100)
    cases = jnp.arange(100), jnp.sort(drawn), jnp.full(100, 99), jnp.arange(100)[::-1], drawn
    if jax.device_count() == 1:
        return [take(batch, ancestors) for ancestors in cases]
    split, copy = shards.split(batch, dict), jax.jit(shards.resampled)
    return [shards.whole(shards.gathered(copy(split, ancestors))) for ancestors in cases]


def _messages(text):
    """The most entries in a message of each kind, in a compiled program."""
    found = {}
    for shapes, kind in re.findall(r"= (.*?) (all-[a-z\-]+|collective-permute)\(", text):
        sizes = [math.prod(json.loads(shape)) for shape in re.findall(r"\[[\d,]*\]", shapes)]
        found[kind] = max(found.get(kind, 0), *sizes)
    return found


def traffic(key):
    """What SMC² sends with filters of 10,000 particles, and what a device has of a panel."""
    method, algorithm = samplers.SMC2(200, num_moves=2), motes.ParticleFilter(10_000)

    def evidence(key):
        return motes.posterior(Noisy(), PRIOR, Y, algorithm, key=key, method=method).log_evidence

    def score(model, panel):
        return jax.grad(motes.log_likelihood)(model, panel, motes.ParticleFilter(300), key=key)

    data = motes.Panel([series(500, seed=place) for place in range(12)])
    compiled = jax.jit(score).lower(Autoregression(), data).compile()
    share = compiled.input_shardings[0][1].stack.observations.shard_shape((12, 500))
    sent = _messages(jax.jit(evidence).lower(key).compile().as_text())
    return json.dumps({"smc2": sent, "panel": _messages(compiled.as_text()), "share": share})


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
