"""The measurements behind docs/benchmarks.md. `make bench` runs them all."""

import os

# Contenders run in processes of their own, which inherit this. Without it the first to start would
# take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
