"""Every size that a user can ask for, made impossible, and memory that is given back."""

import platform
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motes
from motes import distributions as dist
from motes import (
    estimators,
    gradients,
    lookaheads,
    mcmc,
    proposals,
    samplers,
    smoothers,
)
from motes.numerics.capacity import group_limits
from motes.runtime import loop, memory
from motes.runtime.watch import Watch
from tests import verbs
from tests.models import Chain
from tests.samplers.conjugate import PRIOR, Noisy, draw, statistics
from tests.verbs import PF, Y, filtering, fitting, sampling, score, smoothing

HUGE = 10**10


@pytest.fixture(autouse=True)
def _one_gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 1e9)


class Wide(motes.Model):
    """Each particle has a curvature of its own, in 300 dimensions."""

    def initial(self, step):
        return dist.Normal(jnp.zeros(300), 1.0)

    def transition(self, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, x, step):
        return dist.Normal(jnp.sin(x).sum(), 1.0)


def few(n):
    return PF(8)


def fitting_by(method):
    return lambda n, key: fitting(method(n))(8, key)


def long_series(verb, **options):
    return lambda n, key: verb(Noisy(), np.zeros(10**5), PF(n // 10**4), key=key, **options)


def scaled_down(call, factor):
    return lambda n, key: call(n // factor, key)


def simulation(n, key):
    return motes.simulate(Noisy(), n, key=key)


def forecast_steps(n, key):
    return motes.forecast(Noisy(), motes.filter(Noisy(), Y, PF(8), key=key).state, n, key=key)


CLOUDS = {name: (call, "num_particles") for name, call in verbs.WITH_A_CLOUD.items()}
CALLS = CLOUDS | {
    name: (CLOUDS[name][0], argument)
    for name, argument in {
        "filter, ensemble": "num_members",
        "forecast": "num_samples",
        "smooth, kalman paths": "num_paths",
        "posterior, ibis": "num_theta",
        "mcmc.sample": "num_chains",
        "importance": "num_samples",
        "rejection": "num_samples",
        "inversion": "num_samples",
    }.items()
}
CALLS |= {
    "simulate": (simulation, "length_or_data"),
    "simulate, fewer steps": (scaled_down(simulation, 50), "length_or_data"),
    "forecast, steps": (scaled_down(forecast_steps, 50), "length_or_data"),
    "resampler": (
        lambda n, key: motes.resamplers.Systematic()(key, jnp.zeros(3), n),
        "num_samples",
    ),
    "filter, history": (long_series(motes.filter, save=motes.Save(particles=True)), "state="),
    "filter, draws": (filtering(lambda n: motes.TwoStageFilter(8, n)), "num_draws"),
    "filter, components": (filtering(motes.GaussianSumFilter), "num_components"),
    "filter, states": (filtering(motes.FiniteStateFilter, Chain), "num_states"),
    "filter, window": (filtering(lambda n: PF(8, move=mcmc.Window(length=n))), "length"),
    "filter, horizon": (filtering(lambda n: PF(8, lookahead=lookaheads.MultiStep(n))), "horizon"),
    "filter, curvature over a horizon": (
        filtering(lambda n: PF(10**5, lookahead=lookaheads.MultiStep(1000))),
        "horizon",
    ),
    "filter, curvature of a wide state": (
        filtering(lambda n: PF(10**5, proposal=proposals.Laplace()), Wide),
        "num_particles",
    ),
    "filter, allocation": (
        filtering(lambda n: PF(8, lookahead=lookaheads.OptimalAllocation(jnp.sin, num_draws=n))),
        "num_draws",
    ),
    "score, pairs": (scaled_down(score(gradients.OptimalTransport()), 10**4), "num_particles"),
    "score, history": (
        long_series(jax.grad(motes.log_likelihood), gradient=gradients.Soft()),
        "data",
    ),
    "smooth, history": (long_series(motes.smooth), "num_particles"),
    "smooth, paths": (smoothing(smoothers.BackwardSampling, few), "num_paths"),
    "smooth, finite paths": (
        lambda n, key: motes.smooth(
            Chain(), Y, motes.FiniteStateFilter(), key=key, method=smoothers.BackwardSampling(n)
        ),
        "num_paths",
    ),
    "smooth, lag": (long_series(motes.smooth, method=smoothers.FixedLag(10**5)), "lag"),
    "smc, steps": (lambda n, key: motes.smc(verbs.Walk(), n, key=key), "num_steps"),
    "tune": (
        lambda n, key: motes.tune(Noisy(), Y, PF(n), key=key, max_particles=n),
        "num_particles",
    ),
    "fit, starts": (lambda n, key: motes.fit(Noisy(), Y, PF(8), key=key, starts=n), "starts"),
    "fit, rounds": (fitting_by(lambda n: estimators.GradientAscent(max_rounds=n)), "max_rounds"),
    "fit, em steps": (fitting_by(lambda n: estimators.EM(num_steps=n)), "num_steps"),
    "fit, em paths": (
        fitting_by(lambda n: estimators.EM(smoothers.BackwardSampling(n))),
        "num_paths",
    ),
    "fit, passes": (fitting_by(estimators.IteratedFiltering), "num_steps"),
    "fit, searches": (fitting_by(estimators.DirectSearch), "num_steps"),
    "fit, runs": (fitting_by(lambda n: estimators.DirectSearch(num_runs=n)), "num_runs"),
    "posterior, pmmh samples": (sampling(samplers.PMMH, few), "num_samples"),
    "posterior, pmmh chains": (sampling(lambda n: samplers.PMMH(10, n), few), "num_chains"),
    "posterior, pmmh correlated": (
        sampling(lambda n: samplers.PMMH(10, correlation=0.9)),
        "num_particles",
    ),
    "posterior, gibbs chains": (
        sampling(lambda n: samplers.ParticleGibbs(10, n), few),
        "num_chains",
    ),
    "posterior, theta": (sampling(samplers.SMC2, few), "num_theta"),
    "posterior, lag": (
        sampling(lambda n: samplers.PracticalFilter(statistics, draw, n), few),
        "lag",
    ),
    "temper, stages": (
        lambda n, key: motes.temper(PRIOR, verbs.log_density, key=key, max_stages=n),
        "max_stages",
    ),
    "mcmc.sample, samples": (
        lambda n, key: mcmc.sample(verbs.log_density, {"q": 1.0}, key=key, num_samples=n),
        "num_samples",
    ),
}
"""A function of a size and a key, and the argument that its refusal must name."""


@pytest.mark.slow_but("filter, horizon", *list(CALLS)[::12])
@pytest.mark.parametrize("name", CALLS)
def test_an_impossible_size_is_refused_with_what_to_change(name, key):
    call, argument = CALLS[name]
    # No allocation that failed would be worded like this.
    with pytest.raises(MemoryError, match=rf"about [\d,.]+ GB.*has 1\.0 GB.*`{argument}`"):
        call(HUGE, key)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators need no help")
def test_what_a_long_first_round_freed_goes_back_to_the_system(monkeypatch):
    def resident():
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0])

    kept, sizes = [], []

    def advance(count):
        if count == 0:
            # The survivors keep the heap from shrinking by itself, as a compiler's do.
            kept.extend([b"x" * size for size in [50_000] * 4000][::100])
        sizes.append(resident())
        return count + 1

    monkeypatch.setattr(loop, "_LONG_ROUND", 0.0)
    loop.run_rounds(
        advance,
        np.int32(0),
        finished=lambda count: count == 2,
        describe=lambda count: loop.RunProgress(""),
        stage="",
        label="",
        watch=Watch(),
    )
    assert sizes[0] - sizes[1] > 150e6


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2, "slurm/memory.max": 9}),
        ("0::/a/b", {"a/b/memory.max": "max", "memory.max": 2}),
        ("4:cpu,memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 2}),
    ],
)
def test_the_limit_of_a_nested_control_group_is_read(line, files, tmp_path):
    (tmp_path / "cgroup").write_text(f"5:pids:/other\n{line}\n")
    for name, limit in (files | {"other/memory.max": 1}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    assert min(group_limits(tmp_path / "cgroup", tmp_path)) == 2
