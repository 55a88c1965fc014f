"""Installs outside the checkout. They download every dependency."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_package import ROOT, SNIPPET

BARE = """
import importlib.util
import motes

assert "site-packages" in motes.__file__
for name in ("matplotlib", "pandas", "polars", "arviz", "statsmodels", "arch"):
    assert importlib.util.find_spec(name) is None, name
result = motes.filter(motes.models.LinearGaussian(1.0, 1.0, 1.0, 1.0), [0.1], motes.KalmanFilter())
for needs, remedy in ((motes.plot.states, "motes[plot]"), (type(result).to_frame, "pandas")):
    try:
        needs(result)
    except ImportError as error:
        assert remedy in str(error)
    else:
        raise AssertionError(remedy)
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_first_example(source, tmp_path, monkeypatch):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(sys.executable, "-m", "venv", "env")
    # Older pip refuses a git URL without a host.
    python, url = Path(tmp_path, "env/bin/python"), f"git+file://localhost{ROOT.as_posix()}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", ROOT)
        url = next(tmp_path.glob("motes-*.whl")).as_uri()
    run(python, "-m", "pip", "install", "--no-compile", f"motes @ {url}")
    run(python, "-c", BARE)
    run(python, "-m", "pip", "install", "--no-compile", f"motes[examples] @ {url}")
    printed = run(python, "-c", SNIPPET.search((ROOT / "README.md").read_text())[1])
    assert ", converged" in printed
    assert "Smoothed" in printed
