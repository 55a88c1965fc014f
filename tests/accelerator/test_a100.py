"""Every verb, as XLA compiles it for an A100: its waits, kernels, products and scatters."""

import platform
import sys

import pytest

from tests.accelerator.a100 import compiled
from tests.accelerator.calls import CALLS, FAULTS, HEADLINES, ROWS, rows_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="needs XLA for CUDA"
    ),
]

# A row of these has a loop whose length depends on the data. Each of its turns waits.
ITERATIVE = {"filter, unscented", "filter, tempered", "filter, gillespie", "filter, laplace"}
# Starting a process takes as long as compiling a filter, so each compiles several.
OTHERS = [name for name in CALLS if name not in HEADLINES | FAULTS]
GROUPS = [OTHERS[start::12] for start in range(12)]


def assert_fit_for_a_gpu(name, program):
    assert not program.rounded_products(), name
    assert not program.unordered_sums(), name
    assert any(row.waits() for row in rows_of(program)) == (name in ITERATIVE), name
    for loop in program.loop().loops():
        # A branch within a loop is worth its wait only if it may skip a whole filter.
        assert not loop.branches or any(own.turns in (ROWS, 16) for own in loop.loops()), name


@pytest.mark.parametrize("names", GROUPS, ids=map(str, range(len(GROUPS))))
def test_no_row_waits_no_product_is_rounded_and_no_sum_depends_on_its_order(names):
    for name, program in zip(names, compiled(*names), strict=True):
        assert_fit_for_a_gpu(name, program)


def test_the_commonest_rows_have_few_kernels():
    for name, program in zip(HEADLINES, compiled(*HEADLINES), strict=True):
        assert_fit_for_a_gpu(name, program)
        rows = [loop for loop in program.loop().inner if loop.turns == ROWS]
        assert 0 < sum(row.launches() for row in rows) <= HEADLINES[name], name


def test_the_reader_finds_each_fault():
    faulty, in_tf32 = compiled(*FAULTS)
    assert [row.waits() for row in rows_of(faulty)] == [2]
    assert len(faulty.rounded_products()) == len(faulty.unordered_sums()) == 1
    assert in_tf32.rounded_products()
