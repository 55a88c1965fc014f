"""The choice of back end, and what a user may do around a native loop."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import motes
from motes import distributions as dist
from motes import native
from motes.native import loading, machine, settings, translation
from tests import oracles

Y = np.random.default_rng(0).normal(size=30).cumsum() / 3
FILTER = motes.ParticleFilter(50)


class Walk(motes.Model):
    scale: jax.Array = motes.param(motes.Positive(), default=0.5)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, self.scale)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Bessel(Walk):
    def observation(self, x, step):
        return dist.Normal(x, 1 + jax.scipy.special.i0e(x))


class Network(Walk):
    def transition(self, x, step):
        hidden = jnp.tanh(x * jnp.linspace(-1, 1, 64))
        return dist.Normal(jnp.mean(jnp.tanh(np.eye(64) @ hidden)), self.scale)


def value(model, seed, algorithm=FILTER, y=Y):
    return motes.log_likelihood(model, y, algorithm, key=jax.random.key(seed))


def count_of_calls(fn, *arguments):
    return jax.jit(fn).lower(*arguments).as_text().count("custom_call @motes_native")


def loop(x, rows):
    def visit(x, row):
        return jnp.tanh(x * row) + x.mean(), x.max()

    return lax.scan(visit, x, rows)


def marked(x, rows):
    return native.run(lambda: loop(x, rows), lanes=20)


X, ROWS = np.linspace(-1, 1, 20, dtype=np.float32), np.linspace(0, 1, 6, dtype=np.float32)


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)


def total(fn):
    return lambda x, rows: sum(leaf.sum() for leaf in fn(x, rows))


TRANSFORMATIONS = {
    "bare": lambda fn: fn(X, ROWS),
    "jit": lambda fn: jax.jit(fn)(X, ROWS),
    "vmap": lambda fn: jax.vmap(fn, (1, None))(X[:, None] * np.arange(300.0) / 300, ROWS),
    "nested vmap": lambda fn: jax.vmap(jax.vmap(fn, (0, None)), (None, 0))(
        np.stack([X, -X, 2 * X]), np.stack([ROWS, -ROWS])
    ),
    "empty vmap": lambda fn: jax.vmap(fn, (0, None))(np.zeros((0, 20), np.float32), ROWS),
    "unread operand": lambda fn: jax.jit(
        jax.vmap(lambda a: native.run(lambda: (fn(X, ROWS), a + 1), lanes=20)[0])
    )(np.arange(3)),
    "grad": lambda fn: jax.grad(total(fn), (0, 1))(X, ROWS),
    "grad of vmap": lambda fn: jax.grad(total(jax.vmap(fn, (0, None))))(np.stack([X, -X]), ROWS),
    "jvp": lambda fn: jax.jvp(lambda rows: fn(X, rows), (ROWS,), (ROWS,)),
    "hessian": lambda fn: jax.hessian(total(fn), 1)(X, ROWS),
    "checkpoint": lambda fn: jax.grad(jax.checkpoint(total(fn)))(X, ROWS),
    "scan": lambda fn: lax.scan(fn, X, np.stack([ROWS, -ROWS])),
    "no jit": lambda fn: jax.disable_jit()(fn)(X, ROWS),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_gives_what_it_gives_for_plain_jax(name):
    assert_close(TRANSFORMATIONS[name](marked), TRANSFORMATIONS[name](loop))


@pytest.mark.parametrize("checks", [False, True])
def test_shard_map(checks):
    def sharded(fn):
        specs = {"in_specs": (PartitionSpec("a"), PartitionSpec()), "out_specs": PartitionSpec("a")}
        mesh = Mesh(np.array(jax.devices()[:1]), ("a",))
        return jax.shard_map(jax.vmap(fn, (0, None)), mesh=mesh, check_vma=checks, **specs)

    xs = np.stack([X, -X])
    assert count_of_calls(sharded(marked), xs, ROWS) == 1
    assert_close(sharded(marked)(xs, ROWS), sharded(loop)(xs, ROWS))


def test_an_exported_program_holds_no_native_call():
    exported = jax.export.export(jax.jit(marked))(X, ROWS)
    assert "motes_native" not in exported.mlir_module().partition("#loc")[0]
    assert_close(exported.call(X, ROWS), loop(X, ROWS))


def test_the_filter_and_its_gradient_are_one_call_each_and_match_xla():
    both = jax.value_and_grad(value)
    assert count_of_calls(value, Walk(), 0) == count_of_calls(both, Walk(), 0) == 1
    found = both(Walk(), 0)
    with settings.forced(backend="xla"):
        assert count_of_calls(both, Walk(), 0) == 0
        expected = both(Walk(), 0)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-4)


@pytest.mark.parametrize(("size", "length"), [(1, 1), (1, 30), (2, 2), (30, 30), (17, 1)])
def test_the_smallest_filters_match_xla(size, length):
    def run():
        result = motes.filter(Walk(), Y[:length], motes.ParticleFilter(size), key=jax.random.key(0))
        return result.log_likelihood, result.mean, result.ess

    with settings.forced(backend="native"):
        found = run()
    with settings.forced(backend="xla"):
        assert_close(found, run())


@pytest.mark.parametrize(("model", "named"), [(Bessel(), "bessel_i0e"), (Network(), "dot_general")])
def test_what_cannot_be_compiled_is_named_and_left_to_xla(model, named):
    report = motes.check(model, Y)
    assert (report.ok, report.backend) == (True, "xla")
    assert named in repr(report)
    assert count_of_calls(value, model, 0) == 1  # The first draws, and not the loop.
    assert "stablehlo.while" in jax.jit(value).lower(model, 0).as_text()
    seeds = jnp.arange(400)  # More than XLA takes at once.
    found = jax.vmap(value, (None, 0))(model, seeds)
    assert_close(found[np.array([0, 399])], np.array([value(model, 0), value(model, 399)]))
    with settings.forced(backend="native"), pytest.raises(NotImplementedError, match=named):
        value(model, 0)


def test_a_side_effect_in_the_loop_is_named_and_still_happens():
    seen = []

    class Logged(Walk):
        def transition(self, x, step):
            jax.debug.callback(seen.append, step.index)
            return super().transition(x, step)

    assert_close(value(Logged(), 0), value(Walk(), 0))
    jax.effects_barrier()
    assert {int(index) for index in seen} >= set(range(1, len(Y)))
    report = motes.check(Logged(), Y)
    assert report.backend == "xla"
    assert "debug_callback" in repr(report)
    with settings.forced(backend="native"), pytest.raises(NotImplementedError, match="side effect"):
        value(Logged(), 0)


def test_check_says_that_a_plain_model_is_native():
    report = motes.check(Walk(), Y)
    assert (report.backend, report.obstacles) == ("native", ())
    assert "native code" in repr(report)


def test_the_environment_chooses(monkeypatch):
    with settings.forced(backend=""):
        monkeypatch.setenv("MOTES_BACKEND", "xla")
        assert count_of_calls(value, Walk(), 0) == 0
        assert "MOTES_BACKEND=xla" in repr(motes.check(Walk(), Y))
        monkeypatch.setenv("MOTES_BACKEND", "llvm")
        with pytest.raises(ValueError, match="auto, xla or native"):
            value(Walk(), 0, motes.ParticleFilter(51))


@pytest.mark.parametrize(
    ("target", "stand_in", "named"),
    [
        ("platform.machine", lambda: "riscv64", "riscv64"),
        ("motes.native.machine.find_spec", lambda name: None, "install llvmlite"),
    ],
)
def test_xla_serves_where_the_compiler_does_not(target, stand_in, named, monkeypatch):
    expected = value(Walk(), 0)
    monkeypatch.setattr(target, stand_in)
    with settings.forced():
        assert count_of_calls(value, Walk(), 0) == 0
        assert_close(value(Walk(), 0), expected)
        assert named in repr(motes.check(Walk(), Y))


def test_a_fault_in_the_compiler_warns_and_leaves_the_loop_to_xla(monkeypatch):
    monkeypatch.setitem(translation.RULES, "tanh", lambda call, x: 1 / 0)
    with settings.forced(), pytest.warns(UserWarning, match="fault in the native compiler"):
        assert_close(marked(X, ROWS), loop(X, ROWS))


@pytest.fixture
def cores():
    yield loading.use_cores
    loading.use_cores(machine.count_of_cores())


def test_results_do_not_depend_on_the_number_of_threads(cores):
    large = motes.ParticleFilter(100_003, ess_threshold=0.9)
    cloud = jax.jit(jax.value_and_grad(lambda model: value(model, 0, large)))
    batch = jax.jit(jax.vmap(lambda seed: value(Walk(), seed, motes.ParticleFilter(3000))))
    found = []
    for count in (1, 2, 3, 8):
        cores(count)
        found.append(np.hstack([*jax.tree.leaves(cloud(Walk())), batch(jnp.arange(21))]))
    np.testing.assert_array_equal(found, [found[0]] * 4)
    assert found[0][-1] == value(Walk(), 20, motes.ParticleFilter(3000))
    exact = oracles.kalman(Y, a=1, q=0.25, c=1, r=1, mean=0, covariance=1).llf
    # The estimates with 3,000 particles give the spread, which falls as the root of their number.
    assert abs(found[0][0] - exact) < 5 * found[0][2:].std() * (3000 / 100_003) ** 0.5


def test_calls_from_several_threads(cores):
    cores(4)

    def job(number):
        return value(Walk(), number % 2, motes.ParticleFilter(40_000 + number % 3))

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(job, range(60)))
    assert found == [job(number) for number in range(6)] * 10


def test_code_stays_loaded_while_an_executable_lives_and_no_longer():
    jax.clear_caches()
    gc.collect()
    before = loading.count_of_programs()
    held = jax.jit(lambda x: native.run(lambda: x * 17.5, lanes=20)).lower(X).compile()
    executable = held.runtime_executable()
    del held
    jax.clear_caches()
    gc.collect()
    assert loading.count_of_programs() == before + 1
    del executable
    gc.collect()
    assert loading.count_of_programs() == before


def run_python(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", f"from {__name__} import *; {program}"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"MOTES_BACKEND": "native"} | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def report_cache():
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    found = jax.jit(marked)(X, ROWS)[0].sum()
    print(found, sum(event.endswith("cache_hits") for event in events))


def test_the_persistent_cache_serves_another_process(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (run_python("report_cache()", **cache).split() for _ in range(2))
    assert (first[1], second) == ("0", [first[0], "2"])


def report_growth():
    def resident():
        jax.clear_caches()
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    for number in range(60):

        class Own(Walk):
            def observation(self, x, step, shift=number):
                return dist.Normal(x + shift / 100, 1.0)

        jax.jit(value)(Own(), 0).block_until_ready()
        size = resident()
        if number == 9:
            before = size
    print(loading.count_of_programs(), (size - before) / 1e6)


@pytest.mark.slow
def test_fifty_models_leave_nothing_behind():
    programs, megabytes = map(float, run_python("report_growth()").split())
    assert programs == 0
    assert megabytes < 25
