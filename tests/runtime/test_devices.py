"""The same jobs on one device, on three, and in two processes that `jax.distributed` joins."""

import contextlib
import json
import shutil
import subprocess

import numpy as np
import pytest

import motes
from motes.native import machine
from motes.native.settings import forced
from tests.runtime import jobs, processes


@contextlib.contextmanager
def elsewhere(role, names, output, **settings):
    """What the jobs give on this process's one device, worked out while the others run."""
    names = {name: {} for name in names} | settings.pop("options", {})
    with processes.started(role, names=names, output=str(output), **settings) as process:
        yield {name: jobs.run(name) for name in names if name != "disagreement"}
        processes.wait(process)


def assert_shared_and_equal(found, expected, num_devices):
    for name, leaves in expected.items():
        theirs, shared_by = found[name]
        assert shared_by == num_devices, name
        for ours, other in zip(leaves, theirs, strict=True):
            np.testing.assert_allclose(other, ours, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.slow_but("names1")
@pytest.mark.parametrize(
    "names",
    [
        ("filters", "panel", "particles"),
        ("chains", "exchanges"),
        ("starts",),
        ("split_smc2", "split_smc2_under_jit"),
    ],
)
def test_three_devices_agree_with_one(names, tmp_path, monkeypatch):
    monkeypatch.setenv("MOTES_BACKEND", "xla")
    with forced(backend="xla"), elsewhere("work", names, tmp_path / "found", devices=3) as expected:
        pass
    assert_shared_and_equal(motes.load(tmp_path / "found"), expected, 3)


@pytest.mark.slow
@pytest.mark.skipif(bool(machine.why_not_served()), reason="needs native code")
def test_native_code_uses_its_threads_and_no_further_devices(tmp_path):
    names = ("filters", "chains", "particles")
    with elsewhere("work", names, tmp_path / "found", devices=3) as expected:
        pass
    found = motes.load(tmp_path / "found")
    # The last is traced in both forms, and the compiler takes the one without devices.
    assert_shared_and_equal(found, {"particles": expected.pop("particles")}, 3)
    assert_shared_and_equal(found, expected, 1)


@pytest.mark.slow
def test_only_the_filters_that_move_are_sent_and_a_device_has_only_its_series(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("MOTES_BACKEND", "xla")
    with processes.started(
        "work", names={"traffic": {}}, output=str(tmp_path / "found"), devices=3
    ) as one:
        processes.wait(one)
    found = json.loads(motes.load(tmp_path / "found")["traffic"][0][0])
    # A share is 67 of the 200 filters, and a sixteenth of that is 5.
    assert found["smc2"].pop("collective-permute") == 5 * 10_000
    assert max(found["smc2"].values()) < 10_000
    assert found["share"] == [4, 500]
    assert max(found["panel"].values()) <= 12


@pytest.fixture
def _isolation():
    probe = [*processes.ISOLATED, "true"]
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs `unshare`, to keep the processes' traffic on loopback")


@pytest.mark.slow
@pytest.mark.usefixtures("_isolation")
def test_each_of_two_processes_holds_half_of_a_large_smc2(tmp_path):
    def run(role, num_particles, **settings):
        names, output = (
            {"large_smc2": {"num_particles": num_particles}},
            tmp_path / f"{role}{num_particles}",
        )
        with processes.started(role, names=names, output=str(output), **settings) as process:
            processes.wait(process)
        return [
            motes.load(path)["large_smc2"][0] for path in sorted(tmp_path.glob(f"{output.name}*"))
        ]

    # Filters of 1,000 particles show what JAX and its compiler hold. Those of 60,000 fill 720 MB.
    (small,), (large,) = (run("work", size) for size in (1001, 60_000))
    pairs = [run("pair", size, prefix=processes.ISOLATED) for size in (1001, 60_000)]
    for less, more in zip(*pairs, strict=True):
        assert more[0] - less[0] < 0.6 * (large[0] - small[0])
        # A last bit of θ changes some ancestor in so large a filter, so these runs part ways.
        # They agree as two independent runs would, each with an effective size of 500 or more.
        for ours, theirs in zip(more[1:-1], large[1:-1], strict=True):
            assert abs(ours.mean() - theirs.mean()) < 4.5 * theirs.std() * (2 / 500) ** 0.5
        assert abs(more[-1] - large[-1]) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("_isolation")
@pytest.mark.parametrize("job", ["smc2", "split_smc2"])
def test_two_processes_agree_with_one(job, tmp_path):
    names, options = ("filters", job, "disagreement"), {"checkpoint": str(tmp_path / "run")}
    settings = {"prefix": processes.ISOLATED, "options": {job: options}}
    with elsewhere("pair", names, tmp_path / "found", **settings) as expected:
        pass
    for number in range(2):
        found = motes.load(tmp_path / f"found.{number}")
        assert_shared_and_equal(found, expected, 2)
        assert "`arguments` differs between them" in found["disagreement"][0][0]
    # What two processes kept, one can open.
    assert_shared_and_equal({job: (jobs.run(job, **options), 1)}, {job: expected[job]}, 1)
