import re
import subprocess
import sys
from pathlib import Path

import pytest

import motes

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(page.read_text())
]


def test_import_changes_no_setting_and_starts_no_backend():
    # The number of CPU devices can be set only until a backend starts.
    program = """
import sys
import jax
before = dict(jax.config.values)
import motes
class Walk(motes.Model):
    scale: jax.Array = motes.param(motes.Positive(), default=1.0)
motes.ParticleFilter(), motes.KalmanFilter(), motes.estimators.GradientAscent()
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "polars", "numpyro"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_line_in_the_manual_gives_a_device_for_each_core():
    opening = re.search(r"```py\n(.*?)```", (ROOT / "docs/scaling.md").read_text(), re.DOTALL)[1]
    check = "import motes; assert len(motes.runtime.devices.pool()) == os.cpu_count()"
    subprocess.run([sys.executable, "-c", opening + check], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_in_the_manual_runs(page):
    names = {"__name__": page.stem}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(snippet, names)
    if page.name == "README.md":
        exact = motes.fit(names["fit"].model, names["flow"], motes.KalmanFilter())
        reached = motes.log_likelihood(names["fit"].model, names["flow"], motes.KalmanFilter())
        assert names["fit"].converged
        assert reached > exact.log_likelihood - 0.1
