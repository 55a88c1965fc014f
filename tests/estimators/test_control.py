"""Stopping a fit, watching it, and carrying it on."""

import contextlib
import dataclasses
import functools
import re
import tempfile
import threading
import time
import types
from concurrent import futures
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import motes
from motes import distributions as dist
from motes import estimators
from motes.estimators.running import Fitter
from motes.runtime import threads
from motes.runtime.watch import Watch
from tests.stored.fits import KALMAN, PARTICLES, SERIES, SHORT, Mirrored, Simulated

START, KEY, LONG = Mirrored(1.5, 1.0), jax.random.key(0), SERIES[:200]
# No test waits so long. It only keeps one that is broken from hanging.
PATIENCE = 300

OFFLINE = {
    "kalman": (START, KALMAN, None),
    "particles": (START, PARTICLES, None),
    "simulator": (Simulated(1.5, 1.0), PARTICLES, None),
    "optax": (START, KALMAN, estimators.GradientAscent(optax.adam(0.05), num_steps=150)),
    "if2": (START, PARTICLES, estimators.IteratedFiltering()),
    "em": (START, KALMAN, estimators.EM(num_steps=200)),
    "simplex": (START, KALMAN, estimators.DirectSearch()),
}
ONLINE = {
    "online em": (START, PARTICLES, estimators.OnlineEM(burn_in=5)),
    "recursive ml": (START, KALMAN, estimators.RecursiveML(burn_in=5)),
}
# The tolerance of the method for an exact filter, and one standard error for particles.
ALLOWED = dict.fromkeys(OFFLINE, 0.5) | {"kalman": 0.1, "optax": 0.1, "em": 0.2, "simplex": 0.2}


def fit(name, data=SHORT, **options):
    model, algorithm, method = (OFFLINE | ONLINE)[name]
    options = dict(model=model, algorithm=algorithm, method=method) | options
    return motes.fit(data=data, **({} if "state" in options else {"key": KEY}) | options)


@functools.cache
def whole(name):
    return fit(name, LONG if name in ONLINE else SHORT)


def exact(root, variance, data):
    """The log-likelihood, from the joint normal law of the series."""
    covariance = linalg.toeplitz(0.5 ** np.arange(len(data))) + float(variance) * np.eye(len(data))
    return stats.multivariate_normal.logpdf(data - float(root) ** 2, cov=covariance)


def shortfall(model, data=SHORT):
    best = optimize.minimize(lambda at: -exact(at[0], np.exp(at[1]), data), [2.0, 0.7])
    return -best.fun - exact(model.root, model.variance, data)


def values(result):
    return np.array([result.model.root, result.model.variance])


@contextlib.contextmanager
def rounds_seen(then=lambda stages: None):
    """Gives the stage of each round so far, and calls `then` with that list after each."""
    stages = []

    def reached(self, *arguments, real=Watch.reached):
        real(self, *arguments)
        stages.append(self._stages[-1].key)
        then(stages)

    with mock.patch.object(Watch, "reached", reached):
        yield stages


def join_workers():
    for thread in threading.enumerate():
        if thread.name.startswith("motes"):
            thread.join(PATIENCE)


def stopped(name, when, data=SHORT, **options):
    """The fit whose time is up after so many rounds, or after the first round of this stage."""
    is_up, has_returned = threading.Event(), threading.Event()

    def hold(stages):
        if when in (len(stages), stages[-1]):
            is_up.set()
            has_returned.wait(PATIENCE)

    def wait(pending, _):
        pending[0].add_done_callback(lambda _: is_up.set())
        is_up.wait(PATIENCE)
        return futures.wait(pending, 0)

    clock = types.SimpleNamespace(wait=wait, ThreadPoolExecutor=futures.ThreadPoolExecutor)
    with rounds_seen(hold), mock.patch.object(threads, "futures", clock):
        try:
            return fit(name, data, max_seconds=PATIENCE, **options)
        finally:
            has_returned.set()
            join_workers()


def interrupted(name, after, **options):
    """The message of a fit that gets Ctrl-C after so many rounds."""

    def press(stages):
        if len(stages) == after:
            raise KeyboardInterrupt

    with rounds_seen(press), pytest.raises(KeyboardInterrupt) as caught:
        fit(name, **options)
    return str(caught.value)


def assert_unfinished(result):
    assert not result.converged
    assert "stopped early" in result.reason
    assert np.isnan(result.standard_errors["root"])


def test_a_fit_returns_on_time_while_it_is_still_compiling():
    is_released, has_compiled = threading.Event(), threading.Event()

    class Slow(Mirrored):
        def transition(self, x, step):
            if threading.current_thread() is not threading.main_thread():
                is_released.wait(PATIENCE)
                has_compiled.set()
            return super().transition(x, step)

    try:
        result = fit("kalman", model=Slow(-1.5, 1.0), max_seconds=0.2)
        assert not has_compiled.is_set()
    finally:
        is_released.set()
        join_workers()
    assert has_compiled.is_set()
    assert_unfinished(result)
    np.testing.assert_allclose(values(result), [-1.5, 1.0])
    later = fit("kalman", state=result.state)
    assert later.converged
    assert later.model.root < 0


def test_the_deadline_counts_from_the_start_of_the_call():
    def slowly(*arguments, real=motes.estimators.fitting.objective_of):
        time.sleep(0.3)
        return real(*arguments)

    with (
        mock.patch.object(motes.estimators.fitting, "objective_of", slowly),
        mock.patch.object(threads, "within", return_value=None) as within,
    ):
        fit("kalman", max_seconds=100)
    assert 0 < within.call_args.args[0] < 100 - 0.3


def test_time_to_spare_changes_nothing():
    result = fit("kalman", max_seconds=PATIENCE)
    assert result.converged
    np.testing.assert_array_equal(result.covariance, whole("kalman").covariance)


def test_an_error_on_the_other_thread_is_raised():
    with pytest.raises(TypeError, match="ParticleFilter"):
        fit("kalman", method=estimators.IteratedFiltering(), max_seconds=PATIENCE)


def test_max_seconds_needs_a_bare_call_and_a_number():
    def timed(root):
        return fit("kalman", model=Mirrored(root, 1.0), max_seconds=5).log_likelihood

    for transform in (jax.vmap, motes.batch, lambda fn: jax.jit(lambda roots: fn(1.5))):
        with pytest.raises(TypeError, match="Make the call bare"):
            transform(timed)(jnp.ones(2))
    for seconds in (-1, np.nan, "5", True):
        with pytest.raises((TypeError, ValueError), match="max_seconds"):
            fit("kalman", max_seconds=seconds)


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", OFFLINE)
def test_a_stopped_fit_carries_on_from_a_saved_state_with_no_key(name, tmp_path):
    result = stopped(name, 3)
    assert_unfinished(result)
    assert len(result.trace.log_likelihood) == 3
    assert np.isfinite(result.log_likelihood)
    assert (values(result) != [1.5, 1.0]).all()
    motes.save(tmp_path / "fit.motes", result)
    # From this model, a fit that ignored the state would end at the other maximum.
    mirrored = type(result.model)(-1.5, 1.0)
    later = fit(name, model=mirrored, state=motes.load(tmp_path / "fit.motes").state)
    assert later.converged
    assert later.model.root > 0
    assert shortfall(later.model) < ALLOWED[name]
    if name not in ("kalman", "particles"):  # The iteration itself goes on.
        assert len(stopped(name, 1, state=result.state).trace.log_likelihood) == 4


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", OFFLINE)
def test_short_calls_add_up_to_a_whole_fit(name):
    result = stopped(name, 2 if name == "kalman" else 25)
    for _ in range(20):
        if "stopped early" not in result.reason:
            break
        result = stopped(name, 8 if name == "kalman" else 25, state=result.state)
    assert result.converged
    assert shortfall(result.model) < ALLOWED[name]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stage"), [("em", "Iterating"), ("simulator", "swarms")])
def test_an_iteration_that_has_ended_is_not_run_again(name, stage):
    with rounds_seen() as stages:
        fit(name)
    result = stopped(name, stages.count(stage))
    assert_unfinished(result)
    with rounds_seen() as stages:
        fit(name, state=result.state)
    assert stage not in stages
    assert "trust region" in stages


def test_a_fit_that_is_stopped_after_its_search_has_not_converged():
    with rounds_seen() as stages:
        fit("kalman")
    result = stopped("kalman", stages.count("trust region"))
    assert shortfall(result.model) < ALLOWED["kalman"]
    assert_unfinished(result)


@pytest.mark.slow
def test_stopped_starts_give_the_best_so_far(tmp_path):
    starts, path = {"root": [-1.0, 3.0, 2.0]}, tmp_path / "fit.motes"
    with rounds_seen() as stages:
        expected = fit("kalman", starts=starts)
    result = stopped("kalman", stages.index("fits") + 2, starts=starts, checkpoint=path)
    assert not result.converged
    assert result.starts.converged.tolist() == [True, False]
    assert result.model.root == expected.starts.model.root[0]
    np.testing.assert_array_equal(motes.load(path).starts.model.root, result.starts.model.root)
    assert fit("kalman", state=result.state).converged
    resumed = fit("kalman", starts=starts, checkpoint=path)
    np.testing.assert_array_equal(resumed.starts.model.root, expected.starts.model.root)


@pytest.mark.slow
@pytest.mark.parametrize("name", ONLINE)
def test_a_stopped_online_fit_ends_as_if_unbroken(name):
    def assert_whole(result):
        np.testing.assert_allclose(values(result), values(whole(name)), rtol=1e-5)
        np.testing.assert_allclose(result.log_likelihood, whole(name).log_likelihood, rtol=1e-5)

    for rounds in (30, len(LONG)):
        result = stopped(name, rounds, LONG)
        assert_unfinished(result)
        assert_whole(fit(name, LONG, state=result.state))
    result = stopped(name, 30, LONG[100:], state=fit(name, LONG[:100]).state)
    result = stopped(name, 30, LONG[100:], state=result.state)
    assert_whole(fit(name, LONG[100:], state=result.state))
    with pytest.raises(ValueError, match="stopped before its last row"):
        fit(name, LONG[:100], state=result.state)


@pytest.mark.slow
def test_an_online_fit_starts_from_the_state_of_an_offline_one():
    earlier = fit("kalman", model=Mirrored(-1.5, 1.0))
    result = fit("recursive ml", LONG, state=earlier.state)
    expected = fit("recursive ml", LONG, model=earlier.model)
    np.testing.assert_allclose(values(result), values(expected), rtol=1e-4)
    with pytest.raises(ValueError, match="that of an online fit"):
        fit("kalman", state=result.state)
    with pytest.raises(ValueError, match="another estimator"):
        fit("recursive ml", LONG, state=result.state, fixed="root", max_seconds=PATIENCE)


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", OFFLINE)
def test_a_state_serves_other_data(name):
    other = SERIES[40:80] + 1
    for state in (stopped(name, 3).state, whole(name).state):
        result = fit(name, other, state=state)
        assert shortfall(result.model, other) < ALLOWED[name]
        assert not np.isin(whole(name).trace.log_likelihood, result.trace.log_likelihood).any()


def test_runs_are_used_again_only_for_the_same_problem():
    def digest(self, state, watch):
        raise LookupError(self.problem().tolist())

    def problem(model=START, data=SHORT, **options):
        with mock.patch.object(Fitter, "fit", digest), pytest.raises(LookupError) as caught:
            fit("kalman", data, model=model, **options)
        return tuple(caught.value.args[0])

    assert problem() == problem(Mirrored(3.0, 2.0), key=jax.random.key(1))
    held = [problem(Mirrored(1.5, variance), fixed="variance") for variance in (0.5, 1.0, 2.0)]
    others = [problem(), problem(data=SHORT[::-1]), problem(algorithm=PARTICLES), *held]
    assert len(set(others)) == len(others)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kalman", "optax", "em", "simplex", "if2", "particles"])
def test_a_state_serves_another_method(name):
    earlier = stopped("em" if name == "simplex" else "simplex", 5)
    result = fit(name, model=Mirrored(-1.5, 1.0), state=earlier.state)
    assert result.model.root > 0
    assert shortfall(result.model) < ALLOWED[name]
    assert "EM" in result.method if name == "simplex" else "simplex" in result.method


@pytest.mark.slow
def test_each_call_that_carries_on_draws_other_random_numbers():
    second = fit("particles", state=whole("particles").state, key=KEY)
    rewound = dataclasses.replace(whole("particles").state, calls=second.state.calls)
    assert fit("particles", state=rewound, key=KEY).log_likelihood != second.log_likelihood


def test_a_state_that_does_not_serve_is_refused():
    result = whole("kalman")
    batched = jnp.stack([result.state.point] * 2)
    refusals = [
        ("Pass its `.state`", dict(state=result)),
        ("but got dict", dict(state={})),
        ("another `fixed`", dict(state=result.state, fixed="root")),
        ("from a batch", dict(state=dataclasses.replace(result.state, point=batched))),
        ("Drop `starts`", dict(state=result.state, starts=2)),
    ]
    for cause, options in refusals:
        with pytest.raises(ValueError, match=cause):
            fit("kalman", **options)
    with jax.enable_x64(True), pytest.raises(ValueError, match="another precision"):
        fit("kalman", state=result.state)


@pytest.mark.slow
@pytest.mark.parametrize("name", OFFLINE)
def test_standard_errors_can_be_skipped(name):
    with rounds_seen() as stages:
        result = fit(name, standard_errors=False)
    assert not {"ridges", "plateaus"} & set(stages)
    assert np.isnan(result.covariance).all()
    assert shortfall(result.model) < ALLOWED[name]
    if OFFLINE[name][2] is None:
        assert result.converged
    else:
        assert "trust region" not in stages
        assert "standard_errors=False" in result.reason


@pytest.mark.slow_but("kalman")
@pytest.mark.parametrize("name", [*OFFLINE, *ONLINE, "starts"])
def test_every_bar_shows_the_estimate_and_how_much_is_done(name, capsys):
    with rounds_seen() as stages:
        if name == "starts":
            fit("kalman", starts=2, progress=True)
        else:
            fit(name, progress=True)
    bars = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]
    assert len(bars) == (1 if name == "starts" else len(set(stages)))
    for bar in bars:
        assert re.search(r"100%.*log-likelihood -\d.*root -?\d.*variance \d", bar)


def test_a_checkpoint_gives_the_estimate_so_far(tmp_path):
    path, data = tmp_path / "fit.motes", pd.Series(SHORT)
    expected = stopped("kalman", 3)
    assert "motes.load" in interrupted("kalman", 3, data=data, checkpoint=path)
    result = motes.load(path)
    assert_unfinished(result)
    assert len(result.trace.log_likelihood) == 3
    np.testing.assert_array_equal(values(result), values(expected))
    assert fit("kalman", state=result.state).converged

    # A call whose time is up before it has read its stages still gives that estimate.
    with mock.patch.object(threads, "within", return_value=None):
        hurried = fit("kalman", data, checkpoint=path, max_seconds=1)
    np.testing.assert_array_equal(values(hurried), values(result))

    finished = fit("kalman", data, checkpoint=path)
    np.testing.assert_array_equal(values(finished), values(whole("kalman")))
    assert repr(motes.load(path)) == repr(finished)


@pytest.mark.slow_but("plain")
@pytest.mark.parametrize("options", [{}, {"starts": 2}], ids=["plain", "starts"])
def test_ctrl_c_with_no_checkpoint_keeps_the_estimate(options, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = re.search("checkpoint='(.*)'", interrupted("kalman", 3, **options))[1]
    result = motes.load(path)
    assert_unfinished(result)
    assert shortfall(result.model) < shortfall(START)
    assert fit("kalman", checkpoint=path, **options).converged


class Pair(Mirrored):
    shifts: jax.Array = motes.param(default=(0.0, 0.25))

    def observation(self, x, step):
        return dist.Normal(x + self.shifts[step.index % 2], jnp.sqrt(self.variance))


@pytest.mark.slow
def test_a_profile_starts_each_point_from_its_neighbour_and_keeps_fixed_entries():
    estimate = fit("kalman", model=Pair(1.5, 1.0), fixed="shifts[1]")
    starts = {}

    def spy(self, state, watch, real=Fitter.fit):
        held = round(float(self.objective.space.model.shifts[0]), 3)
        starts[held] = None if state is None else float(state.point[0])
        return real(self, state, watch)

    grid = np.round(float(estimate.model.shifts[0]) + np.array([-1.2, -0.5, 0.6, 1.4]), 3)
    with mock.patch.object(Fitter, "fit", spy):
        profile = motes.profile(estimate, SHORT, KALMAN, parameter="shifts[0]", values=grid)
    roots = profile.models.root
    np.testing.assert_allclose([starts[grid[0]], starts[grid[3]]], roots[1:3], rtol=1e-6)
    np.testing.assert_allclose([starts[grid[1]], starts[grid[2]]], estimate.model.root, rtol=1e-2)
    np.testing.assert_allclose(profile.models.shifts, np.c_[grid, [0.25] * 4], rtol=1e-6)
    for shift, model_root, variance in zip(grid, roots, profile.models.variance, strict=True):
        data = SHORT - np.tile([shift, 0.25], 20)
        assert shortfall(Mirrored(model_root, variance), data) < ALLOWED["kalman"]


TRANSFORMS = {
    "jit": lambda fn: lambda roots: jax.tree.map(lambda x: x[None], jax.jit(fn)(roots[0])),
    "vmap": jax.vmap,
    "batch": motes.batch,
}


@pytest.mark.slow
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", OFFLINE | ONLINE)
def test_every_method_runs_under_a_transformation(name, transform):
    data, kind = LONG if name in ONLINE else SHORT, type((OFFLINE | ONLINE)[name][0])
    results = TRANSFORMS[transform](lambda root: fit(name, data, model=kind(root, 1.0)))(
        jnp.array([1.5, 2.5])
    )
    first = jax.tree.map(lambda leaf: leaf[0], results)
    if name in ONLINE:
        np.testing.assert_allclose(values(first), values(whole(name)), rtol=0.05)
    else:
        assert shortfall(first.model) < ALLOWED[name]
        assert np.isfinite(first.standard_errors["root"])
        assert shortfall(fit(name, state=first.state).model) < ALLOWED[name]


@pytest.mark.slow
def test_a_state_passes_into_a_transformation():
    carry_on = jax.jit(lambda state: fit("kalman", model=Mirrored(-1.5, 1.0), state=state))
    result = carry_on(stopped("kalman", 2).state)
    assert result.converged
    assert result.model.root > 0


def test_fits_of_other_observations_are_not_compared():
    first, other = whole("kalman"), fit("kalman", SHORT + 1)
    with pytest.raises(ValueError, match="`a` and `b` were made to different observations"):
        motes.compare({"a": first, "b": other})
    unknown = dataclasses.replace(other._details, data=jnp.zeros(2, jnp.uint32))
    fits = {"a": first, "b": fit("kalman", pd.Series(SHORT))}
    fits["c"] = dataclasses.replace(other, _details=unknown)
    assert motes.compare(fits).names == ("a", "b", "c")


@pytest.mark.slow
def test_aic_does_not_count_the_zeros_of_a_traced_simplex():
    model = motes.models.HiddenMarkov([[0.9, 0.1], [0.0, 1.0]], [3.0, 4.0], [1.0, 1.0])

    def one_round(model):
        method = estimators.GradientAscent(max_rounds=1)
        return motes.fit(
            model, SHORT, motes.FiniteStateFilter(), method=method, fixed=("means", "scales")
        )

    result = jax.jit(one_round)(model)
    np.testing.assert_allclose(result.aic, 2 * 1 - 2 * result.log_likelihood)
