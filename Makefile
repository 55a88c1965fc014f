# Each target makes the virtual environment it needs. PYTHON picks the interpreter (3.11 or newer).
PYTHON ?= python3
PIP = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint bench clean

demo: .venv-demo/ready
	.venv-demo/bin/python examples/volatility.py

test: lint
	.venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/pyright --pythonpath .venv/bin/python
	.venv/bin/lint-imports

bench: .venv-bench/ready .venv-particles/ready
	.venv-bench/bin/python -m benchmarks.filters --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.smoothers --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.tempering --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.bayes --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.mechanistic
	.venv-bench/bin/python -m benchmarks.gradients
	.venv-bench/bin/python -m benchmarks.scaling
	.venv-bench/bin/python -m benchmarks.variance

clean:
	rm -rf .venv .venv-demo .venv-bench .venv-particles .cache

.venv/ready: REQUIREMENTS = --editable '.[dev]'
.venv-demo/ready: REQUIREMENTS = --editable '.[examples]'
.venv-bench/ready: REQUIREMENTS = --editable '.[examples]' cuthbert==0.1.1 smcx==2.1.0 pypomp==1.1.0 blackjax==1.7.1
# particles needs NumPy 1, which JAX does not accept.
.venv-particles/ready: REQUIREMENTS = particles==0.4

%/ready: pyproject.toml Makefile
	$(PYTHON) -m venv $*
	$*/bin/python $(PIP) $(REQUIREMENTS)
	touch $@
