"""A checkpoint knows a stage by its key, whatever its bar says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from motes.runtime.batch_runs import run_batch
from motes.runtime.loop import RunProgress, run_rounds
from motes.runtime.watch import Watch


def count(path, last, **names):
    """The states from which a loop that counts to `last` took a round."""
    seen = []

    def advance(number):
        seen.append(int(number))
        return number + 1

    with Watch("count", True, path) as watch:
        run_rounds(
            advance,
            np.int32(0),
            finished=lambda number: number >= last,
            describe=lambda _: RunProgress(""),
            watch=watch,
            program=lambda: jax.make_jaxpr(jnp.negative)(1.0),
            **names,
        )
    return seen


def test_another_label_carries_on_and_another_key_is_refused(tmp_path, capsys):
    path = tmp_path / "run.motes"
    assert count(path, 2, stage="first", label="Before") == [0, 1]
    assert count(path, 4, stage="first", label="After") == [2, 3]
    shown = capsys.readouterr().err
    assert "After" in shown
    assert "first" not in shown
    with pytest.raises(ValueError, match="goes on with first, and this call with second"):
        count(path, 4, stage="second", label="After")


def test_a_batch_with_another_label_gives_its_stored_results(tmp_path):
    def squares(numbers, label):
        with Watch("batch", False, tmp_path / "run.motes") as watch:
            return run_batch(jnp.square, (jnp.array(numbers),), watch, stage="first", label=label)

    squares([1.0, 2.0], "Before")
    # This watch compares no arguments, so only the file can give the first call's squares.
    np.testing.assert_array_equal(squares([0.0, 0.0], "After"), [1.0, 4.0])
