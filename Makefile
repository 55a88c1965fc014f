# Each target makes the virtual environment it needs. PYTHON picks the interpreter (3.11 or newer).
PYTHON ?= python3
PIP = -m pip install --quiet --disable-pip-version-check
PYTEST = .venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
BENCH_EXTRAS := examples
ifneq ($(shell command -v nvidia-smi),)
BENCH_EXTRAS := examples,cuda
endif
# The tables of checks that are common to every strategy of a slot.
COMMON_TESTS = tests/resamplers tests/distributions/test_samplers.py tests/dynamics/test_counts.py \
	tests/engine tests/filters/test_strategies.py tests/smoothers/test_marginals.py \
	tests/smoothers/test_sums.py tests/gradients/test_scores.py tests/gradients/test_relaxations.py

.PHONY: demo test test-slow test-accelerator test-backends test-gpu lint docs bench clean

demo: .venv-demo/ready
	.venv-demo/bin/python examples/volatility.py

test: lint
	$(PYTEST) -m "not slow"

test-slow: .venv/ready
	$(PYTEST) -m slow

test-accelerator: .venv/ready
	MOTES_BACKEND=xla $(PYTEST) --kernels accelerator $(COMMON_TESTS)

test-backends: .venv/ready
	MOTES_BACKEND=xla $(PYTEST) $(COMMON_TESTS)
	$(PYTEST) --processor x86-64 tests/native $(COMMON_TESTS)
	$(PYTEST) --processor avx2 tests/native $(COMMON_TESTS)

test-gpu:
	@nvidia-smi --list-gpus 2>/dev/null | grep '^GPU' || \
		{ echo "No GPU found: nvidia-smi lists none. make test-accelerator needs none." >&2; exit 1; }
	$(MAKE) .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.gpu $(COMMON_TESTS)

docs: .venv/ready
	.venv/bin/mkdocs build

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/pyright --pythonpath .venv/bin/python
	.venv/bin/lint-imports

bench: .venv-bench/ready .venv-particles/ready
	.venv-bench/bin/python -m benchmarks.filters --particles-python .venv-particles/bin/python \
		--chart docs/lead.png
	.venv-bench/bin/python -m benchmarks.smoothers --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.tempering --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.bayes --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.batches --particles-python .venv-particles/bin/python
	.venv-bench/bin/python -m benchmarks.mechanistic
	.venv-bench/bin/python -m benchmarks.gradients
	.venv-bench/bin/python -m benchmarks.neural
	.venv-bench/bin/python -m benchmarks.low_rank
	.venv-bench/bin/python -m benchmarks.langevin
	.venv-bench/bin/python -m benchmarks.wide
	.venv-bench/bin/python -m benchmarks.scaling
	.venv-bench/bin/python -m benchmarks.variance
	.venv-bench/bin/python -m benchmarks.release --against 2488072
	.venv-bench/bin/python -m benchmarks.fits
	.venv-bench/bin/python -m benchmarks.fits --against 2488072

clean:
	rm -rf .venv .venv-demo .venv-gpu .venv-bench .venv-particles .cache site

.venv/ready: REQUIREMENTS = --editable '.[dev]'
.venv-gpu/ready: REQUIREMENTS = --editable '.[dev,cuda]'
.venv-demo/ready: REQUIREMENTS = --editable '.[examples]'
.venv-bench/ready: REQUIREMENTS = --editable '.[$(BENCH_EXTRAS)]' cuthbert==0.1.1 smcx==2.1.0 pypomp==1.1.0 blackjax==1.7.1
# particles needs NumPy 1, which JAX does not accept.
.venv-particles/ready: REQUIREMENTS = particles==0.4

%/ready: pyproject.toml Makefile
	$(PYTHON) -m venv $*
	$*/bin/python $(PIP) $(REQUIREMENTS)
	touch $@
