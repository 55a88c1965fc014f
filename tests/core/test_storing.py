import dataclasses
import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import motes
from motes.storage import archive, stored_marks
from tests.stored.contents import Box, Level, Network, Y, network, plain_values

DAYS = pd.date_range("2024-03-29", periods=3, name="day")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "value.motes"


@pytest.fixture
def again(path):
    def saved_and_loaded(value, like=None):
        motes.save(path, value)
        return motes.load(path, like)

    return saved_and_loaded


def assert_same(found, expected):
    """In structure, type and every bit, so that nothing compiles again or computes otherwise."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(pair[0]) is type(pair[1])
        assert jax.typeof(pair[0]) == jax.typeof(pair[1])
        if jnp.issubdtype(jax.typeof(pair[0]).dtype, jax.dtypes.prng_key):
            pair = tuple(map(jax.random.key_data, pair))
        assert np.asarray(pair[0]).tobytes() == np.asarray(pair[1]).tobytes()


def test_every_kind_of_value_comes_back(again):
    values = plain_values()
    loaded = again(values, like=Box(0.0))
    assert {name: repr(one) for name, one in loaded.items()} == {
        name: repr(one) for name, one in values.items()
    }


def test_arrays_keep_their_precision_and_weak_type(again, precision):
    values = [jnp.full(2, 0.1), jnp.asarray(3), jnp.array([0.1, -0.0, jnp.nan]), Level(0.1)]
    assert_same(again(values), values)


def test_float64_is_not_cut_to_float32_nor_float32_widened(path):
    with jax.enable_x64(True):
        motes.save(path, Level(0.1))
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            motes.load(path)
        motes.save(path, jnp.asarray(0.1))
    with jax.enable_x64(True):
        assert motes.load(path).dtype == jnp.float32


def test_a_model_with_networks_and_static_fields_needs_no_like(again, key):
    layers = {"mlp": eqx.nn.MLP(1, 1, 2, 1, jax.nn.gelu, key=key), "inner": Level(2.0)}
    model = Network(0.5, layers, order=2)
    assert_same(again(model), model)


def test_a_function_comes_from_like_and_everything_else_from_the_file(again):
    saved, like = network(seed=0), network(seed=1)
    loaded = again(saved, like)
    assert loaded.link.func is like.link.func
    assert_same(loaded.net, saved.net)


def shifted(x, by=1.0):
    return x + by


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        (network(2.0).link, network(3.0).link),
        (lambda x: x + 1, lambda x: x - 1),
        (functools.partial(shifted, by=2.0), functools.partial(shifted, by=3.0)),
        (jax.jit(lambda x: x + 1), jax.jit(lambda x: x + 2)),
    ],
    ids=["closure", "code", "partial", "jit"],
)
def test_a_missing_or_different_function_is_refused(again, saved, other):
    model, like = Network(0.5, 0.0, saved), Network(0.5, 0.0, other)
    with pytest.raises(ValueError, match=r"in `Network.link`.*not in `like`"):
        again(model)
    with pytest.raises(ValueError, match="differs in its code or the values"):
        again(model, like)
    assert again(model, (like, model)).link(1.0) == saved(1.0)


def test_a_function_saved_by_another_python_is_taken_with_a_warning(path, monkeypatch):
    motes.save(path, network(2.0))
    monkeypatch.setattr(stored_marks, "PYTHON", "cpython-399")
    with pytest.warns(UserWarning, match="Another version of Python"):
        assert motes.load(path, like=network(3.0)).link(1.0) == 3.0


def test_a_distribution_of_another_library_takes_its_numbers_from_the_file(again):
    laws = pytest.importorskip("numpyro.distributions")
    loaded = again(laws.Normal(1.0, 2.0), like=laws.Normal(0.0, 1.0))
    assert (type(loaded), loaded.loc, loaded.scale) == (laws.Normal, 1.0, 2.0)


def test_a_local_class_needs_like_and_the_same_fields(again):
    def local(*fields):
        return dataclasses.make_dataclass("Settings", fields)

    old, new = local("size"), local("size", "rate")
    assert again(old(3), like=old) == old(3)
    with pytest.raises(ValueError, match="class was not found"):
        again(old(3))
    with pytest.raises(ValueError, match=r"saved with the fields \['size'\]"):
        again(old(3), like=new)


@pytest.mark.parametrize(
    "note",
    [
        {"type": "record", "class": "subprocess:Popen", "fields": {}},
        {"type": "record", "class": "this:Zen", "fields": {}},
        {"type": "function", "name": "os:system"},
        {"type": "opaque", "name": "os:system", "mark": None, "python": stored_marks.PYTHON},
    ],
    ids=["any class", "module not imported", "function", "opaque"],
)
def test_a_name_in_the_file_leads_to_no_code(path, note):
    archive.write(path, {"kind": "value", "value": note}, [])
    with pytest.raises(archive.StoredFileError):
        motes.load(path)
    assert "this" not in sys.modules


def test_what_cannot_be_saved_leaves_the_last_file(path):
    motes.save(path, 1)
    with pytest.raises(TypeError, match="A DataFrame cannot be saved"):
        motes.save(path, {"table": pd.DataFrame()})
    with pytest.raises(TypeError, match="traced array"):
        jax.jit(lambda x: motes.save(path, x))(1.0)
    with pytest.raises(TypeError, match="path comes first"):
        motes.save(Level(1.0), path)
    assert motes.load(path) == 1


@pytest.mark.parametrize("index", [DAYS, DAYS.tz_localize("Europe/Paris"), DAYS.to_period("D")])
def test_a_result_keeps_its_pandas_index(again, index):
    result = motes.filter(Level(0.5), Y[:3].set_axis(index), motes.KalmanFilter())
    loaded = again(result)
    assert_same(loaded, result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame(), check_exact=True)
    pd.testing.assert_index_equal(loaded.to_frame().index, index)


def test_a_panel_and_its_results_keep_their_polars_dates(again):
    table = pl.DataFrame({"town": ["York"] * 3, "day": DAYS.to_numpy(), "y": Y[:3].to_numpy()})
    panel = motes.Panel.from_frame(table, by="town", observations="y", time="day")
    loaded = again(panel)
    assert_same(loaded, panel)
    result = motes.filter(Level(0.5), loaded.series("York"), motes.KalmanFilter())
    frame = again(result).to_frame()
    assert frame.equals(result.to_frame())
    assert frame["day"].equals(table["day"], check_dtypes=True)


@pytest.mark.slow
def test_a_filter_resumed_in_another_process_carries_on_exactly(path, key, pytestconfig):
    model, pf = Level(0.5), motes.ParticleFilter(256)
    state = motes.filter(model, Y[:3], pf, key=key).state
    expected = motes.filter(model, Y[3:], pf, state=state)
    motes.save(path, (model, pf, state, motes.Data(Y[3:])))
    program = """
import contextlib, sys
import motes
import tests.conftest, tests.stored.contents  # The compilation cache, and the model's class.
from motes.numerics import platform
model, pf, state, later = motes.load(sys.argv[1])
with platform.forced(sys.argv[2]) if sys.argv[2] else contextlib.nullcontext():
    motes.save(sys.argv[1], motes.filter(model, later, pf, state=state))
"""
    command = [sys.executable, "-c", program, path, pytestconfig.getoption("--kernels") or ""]
    subprocess.run(command, check=True, cwd=pytestconfig.rootpath)
    assert_same(motes.load(path), expected)
