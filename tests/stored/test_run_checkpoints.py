"""The release's checkpoints of samplers and other long runs, through the public interface.

Each is opened twice: by the call that wrote it, and by the same call with another key. Whatever
the second has in common with the stored result came from the file.
"""

import jax
import numpy as np
import pytest

import motes
from tests.stored import runs
from tests.stored.files import FOLDER, copied

pytestmark = pytest.mark.filterwarnings("ignore::motes.MonteCarloWarning")  # These runs are short.

QUICK = ("temper", "batch")
both_keys = pytest.mark.parametrize("seed", [0, 1], ids=["same", "other"])


def quick(names):
    return pytest.mark.slow_but(*(f"{name}-{key}" for name in names for key in ("same", "other")))


def stored(name):
    """The release's result, and the standard deviation of its estimate over 30 other keys."""
    found = motes.load(
        FOLDER / f"{name}.result.motes", like=(runs.PRIOR, runs.statistics, runs.draw)
    )
    return found["result"], found["spread"]


@pytest.fixture
def resumed(tmp_path):
    def run(name, stage, seed):
        ignoring = () if seed == 0 else ["arguments.0" if name == "batch" else "key"]
        path = copied(f"{name}.{stage}", tmp_path, ignoring)
        return runs.RUNS[name].call(key=jax.random.key(seed), checkpoint=path)

    return run


def assert_right(name, result):
    run, spread = runs.RUNS[name], stored(name)[1]
    assert spread < 0.25
    assert abs(run.estimate(result) - run.exact) < 4 * spread


@quick(QUICK)
@both_keys
@pytest.mark.parametrize("name", runs.RUNS)
def test_a_finished_run_gives_its_stored_result(name, seed, resumed):
    run, found, expected = runs.RUNS[name], resumed(name, "finished", seed), stored(name)[0]
    np.testing.assert_allclose(run.record(found), run.record(expected), rtol=1e-5)
    if seed == 0:  # What follows the last round may use the key, as temper's bridge sampling does.
        np.testing.assert_allclose(run.estimate(found), run.estimate(expected), rtol=1e-5)
    assert_right(name, found)


@quick(QUICK)
@both_keys
@pytest.mark.parametrize("name", runs.RUNS)
def test_a_cut_run_keeps_its_work_and_carries_on(name, seed, resumed):
    result = resumed(name, "cut_midway", seed)
    found, expected = (runs.RUNS[name].record(one) for one in (result, stored(name)[0]))
    count = max(len(expected) // 5, 1)
    np.testing.assert_allclose(found[:count], expected[:count], rtol=1e-5)
    assert_right(name, result)


@pytest.mark.slow
@both_keys
@pytest.mark.parametrize("name", runs.WITH_WARM_UP)
def test_chains_that_were_cut_in_the_warm_up_carry_on(name, seed, resumed):
    run, result = runs.RUNS[name], resumed(name, "cut_warm_up", seed)
    assert_right(name, result)
    if seed:
        afresh = run.call(key=jax.random.key(seed))
        assert not np.array_equal(run.record(result), run.record(afresh))
