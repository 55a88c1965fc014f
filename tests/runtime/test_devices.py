"""The same jobs on one device, on three, and in two processes that `jax.distributed` joins."""

import contextlib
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
@pytest.mark.parametrize("names", [("filters", "panel", "particles"), ("chains",), ("starts",)])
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
def test_two_processes_agree_with_one(tmp_path):
    probe = [*processes.ISOLATED, "true"]
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs `unshare`, to keep the processes' traffic on loopback")
    names, options = ("filters", "smc2", "disagreement"), {"checkpoint": str(tmp_path / "run")}
    settings = {"prefix": processes.ISOLATED, "options": {"smc2": options}}
    with elsewhere("pair", names, tmp_path / "found", **settings) as expected:
        pass
    for number in range(2):
        found = motes.load(tmp_path / f"found.{number}")
        assert_shared_and_equal(found, expected, 2)
        assert "`arguments` differs between them" in found["disagreement"][0][0]
    # What two processes kept, one can open.
    assert_shared_and_equal(
        {"smc2": (jobs.run("smc2", **options), 1)}, {"smc2": expected["smc2"]}, 1
    )
