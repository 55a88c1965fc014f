import re
import subprocess
import sys
from pathlib import Path

import pytest

import motes
from tests import interface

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
assert not {"pandas", "polars", "numpyro", "matplotlib", "arviz"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_the_line_in_the_manual_gives_a_device_for_each_core():
    opening = re.search(r"```py\n(.*?)```", (ROOT / "docs/scaling.md").read_text(), re.DOTALL)[1]
    check = "import motes; assert len(motes.runtime.devices.pool()) == os.cpu_count()"
    subprocess.run([sys.executable, "-c", opening + check], check=True)


def test_the_manual_builds_with_no_warning_and_covers_every_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "reference.html").read_text()
    assert [name for name, _ in interface.exported() if f'id="{name}"' not in reference] == []
    pages = {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")}
    assert pages <= set(re.findall(r"docs/\w+\.md", (ROOT / "README.md").read_text()))


def test_every_cited_work_is_in_the_bibliography():
    works = re.findall(r"^- (.+?) \((\d{4})\)", (ROOT / "docs/bibliography.md").read_text(), re.M)
    known = {(name, year) for authors, year in works for name in re.findall(r"\w+", authors)}
    paths = [*ROOT.glob("src/**/*.py"), *ROOT.glob("docs/*.md")]
    text = " ".join(" ".join(path.read_text().split()) for path in paths)
    cited = re.findall(r"\b([A-Z]\w+)(?: et al\.|'s)? \(?((?:19|20)\d\d)[);]", text)
    assert len(set(cited)) > 100
    assert set(cited) <= known


def test_every_example_is_in_the_index_and_in_a_test():
    index = (ROOT / "examples/README.md").read_text()
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    for script in ROOT.glob("examples/*.py"):
        assert f"`{script.name}`" in index
        assert re.search(rf"\b{script.stem}\.\w+", tests), script.name


def test_the_interface_is_the_pinned_one():
    """A line may be added, or gain an optional argument. Any other change breaks a release."""
    assert interface.lines() == (ROOT / "tests/interface.txt").read_text().splitlines()


@pytest.mark.slow_but("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(snippet, names)
    if page.name == "README.md":
        exact = motes.fit(names["fit"].model, names["flow"], motes.KalmanFilter())
        reached = motes.log_likelihood(names["fit"].model, names["flow"], motes.KalmanFilter())
        assert names["fit"].converged
        assert reached > exact.log_likelihood - 0.1
