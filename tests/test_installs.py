"""Installs outside the checkout. They download every dependency."""

import subprocess
import sys
import tomllib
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

LOWEST = """
import jax, numpy as np, motes
from motes import distributions as dist, dynamics

class Counted(motes.Model):
    rate: jax.Array = motes.param(motes.Positive())
    table: dynamics.Covariates
    def initial(self, step):
        return dist.Dirac(0)
    def transition(self, x, step):
        def born(x, step):
            rate = self.rate * self.table(step.time) * step.dt * (step.time % 1 < 2)
            return dist.Simulator(lambda key: x + dist.Poisson(rate).sample(key))
        return dynamics.SubSteps(born, 0 * x, step, num_steps=2)
    def observation(self, x, step):
        return dist.Normal(x, 1.0)

keys, kalman = jax.random.split(jax.random.key(0), 3), motes.KalmanFilter()
model = Counted(50.0, dynamics.Covariates([1.0, 1.0], [0, 999]))
assert abs(motes.simulate(model, 200, key=keys[0]).states[1:].mean() - 50) < 3
model = motes.models.LinearGaussian(0.8, 1.0, 1.0, 1.0)
y = np.asarray(motes.simulate(model, 50, key=keys[0]).observations)
exact = motes.smooth(model, y, kalman).log_likelihood
found = motes.batch(lambda key: motes.filter(model, y, key=key))(keys)
assert np.abs(found.log_likelihood - exact).max() < 1.5
fit = motes.fit(model, y, kalman, fixed="observation_matrix")
assert fit.log_likelihood > exact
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


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="those versions have no wheels for it")
def test_the_lowest_versions_that_are_declared_work(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    python = tmp_path / "env/bin/python"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    lowest = [one.replace(">=", "==") for one in declared]
    subprocess.run([python, "-m", "pip", "install", "-q", "--no-compile", *lowest], check=True)
    subprocess.run([python, "-c", LOWEST], env={"PYTHONPATH": str(ROOT / "src")}, check=True)
