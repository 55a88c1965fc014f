"""`make test-gpu`, as far as a machine with no GPU can try it."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.accelerator.a100 import ROOT


def run(*command, **options):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_with_no_gpu_it_says_so_and_fails(tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho No devices were found\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    done = run("make", "test-gpu", env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert done.returncode
    assert "No GPU found" in done.stderr


@pytest.mark.slow
def test_its_rehearsal_on_the_cpu_prints_the_table():
    options = "--platform=cpu", "--scale=0.01", "--rounds=2", "tests/estimators/test_reasons.py"
    done = run(sys.executable, "-m", "benchmarks.gpu", *options)
    assert done.returncode == 0, done.stderr[-4000:]
    assert done.stdout.count("| yes | yes |") == 10
    assert "| the common tests |  |  |  | yes |" in done.stdout
