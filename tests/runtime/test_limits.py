"""Files that ask too much of the loader, and files that are damaged at random."""

import contextlib
import copy
import io
import json
import random
import subprocess
import sys
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import motes
from motes.runtime import fingerprints
from motes.storage import archive, encoding, limits
from tests import interface
from tests.runtime.test_archive import ARRAY, HEADER, assert_refused, posix, rewrite

HUGE = {"type": "range", "items": [0, 10**9, 1]}
STORED = Path(__file__).parents[1] / "stored"


def label(kind, *items):
    return {"type": "label", "kind": kind, "items": list(items)}


def listed(*items):
    return {"type": "list", "items": list(items)}


def nested(depth):
    return listed(nested(depth - 1)) if depth else 0


DESCRIPTIONS = {
    "range as labels": (label("pandas.array", HUGE, "Int64"), "limit"),
    "range as a mask": ({"type": "masked", "items": [listed(HUGE), False, 0]}, "limit"),
    "range as arguments": ({"type": "partial", "items": [None, HUGE, {}]}, "limit"),
    "lazy index": (
        label("pandas.array", label("pandas.RangeIndex", 0, 10**9, 1, None), "Int64"),
        "limit",
    ),
    "one array often": (listed(*[{"type": "numpy", "array": 0}] * 500), "limit"),
    "deep": (nested(150), "nested more than 100"),
    "wide items": (label("pandas.array", listed("a"), "U500000000"), "do not follow the format"),
    "a number as periods": (
        label("pandas.Index", label("pandas.PeriodArray", -1, "period[D]"), None, None),
        "PeriodArray has such parts",
    ),
    "fractions as periods": (
        label("pandas.PeriodArray", {"type": "numpy", "array": 0}, "period[D]"),
        "PeriodArray has such parts",
    ),
    "numbers as dates": (
        label("pandas.DatetimeArray", {"type": "numpy", "array": 0}, None),
        "DatetimeArray has such parts",
    ),
    "a number as a date": (label("pandas.Timestamp", 5, None), "Timestamp has such parts"),
}


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_a_description_past_a_limit_is_refused(name, tmp_path):
    description, message = DESCRIPTIONS[name]
    archive.write(
        path := tmp_path / "a", {"kind": "value", "value": description}, [np.zeros(10**5)]
    )
    assert_refused(path, message)


def read_every_changed_stream():
    import polars as pl

    for series in (pl.Series(["a", "b" * 30]), pl.Series(["a", "b"], dtype=pl.Categorical)):
        description, (stream,) = encoding.encode(series)
        assert encoding.decode(description, [stream]).equals(series)
        for place in range(len(stream)):
            changed = stream.copy()
            changed[place] = 255
            with contextlib.suppress(ValueError):
                encoding.decode(description, [changed])


def test_a_damaged_polars_label_does_not_end_the_process():
    program = f"from {__name__} import *; read_every_changed_stream()"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=STORED.parents[1], capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-2000:]


def claiming(shape, descr="<f8"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(text := io.BytesIO(), header)
    return lambda _: text.getvalue()


ENTRIES = {
    "four terabytes": ("arrays/0.npy", claiming((5 * 10**11,)), "claims the shape"),
    "many of no size": ("arrays/0.npy", claiming((10**12,), "<U0"), "claims the shape"),
    "a list": ("motes.json", lambda _: b"[]", "not a motes file"),
    "a list as header": (
        "motes.json",
        lambda old: json.dumps(json.loads(old) | {"header": []}),
        "damaged",
    ),
    "deep JSON": ("motes.json", lambda _: b"[" * 10**5, "damaged"),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_that_lies_is_refused(name, tmp_path):
    archive.write(path := tmp_path / "a", HEADER, [ARRAY])
    rewrite(path, *ENTRIES[name][:2])
    assert_refused(path, ENTRIES[name][2])


def test_a_compressed_entry_cannot_expand_without_limit(tmp_path):
    archive.write(path := tmp_path / "a", HEADER, [ARRAY])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("arrays/1.npy", bytes(2 * limits.ALLOWANCE))
    assert_refused(path, "larger than the file")


def test_what_could_not_be_loaded_is_not_saved_and_what_is_lazy_is(tmp_path, monkeypatch):
    deepest = 0
    for _ in range(limits.DEPTH - 1):
        deepest = [deepest]
    for value in (deepest, range(10**12), [ARRAY] * 500):
        motes.save(tmp_path / "a", value)
        assert repr(motes.load(tmp_path / "a")) == repr(value)
    with pytest.raises(ValueError, match="nested more than 100"):
        motes.save(tmp_path / "b", [deepest])
    monkeypatch.setattr(limits, "NUM_ARRAYS", 100)
    assert_refused(tmp_path / "a", "500 arrays, and the limit is 100")
    with pytest.raises(ValueError, match="was not written"):
        motes.save(tmp_path / "b", [ARRAY] * 500)
    assert not (tmp_path / "b").exists()


def test_every_strategy_with_its_defaults_loads_with_no_help(tmp_path):
    strategies = []
    for _, value in interface.exported():
        if isinstance(value, type) and not issubclass(value, BaseException):
            try:
                strategies.append(value())
            except TypeError:
                continue  # It has an argument with no default.
    assert {"OnlineEM", "RecursiveML"} <= {type(one).__name__ for one in strategies}
    motes.save(tmp_path / "a", strategies)
    loaded, saved = ({"all": one} for one in (motes.load(tmp_path / "a"), strategies))
    assert fingerprints.of_arguments(loaded) == fingerprints.of_arguments(saved)


ODD_VALUES = [
    None,
    -1,
    10**12,
    10**30,
    1e308,
    "",
    "x",
    "O",
    "U999999999",
    [],
    {},
    HUGE,
    listed(HUGE),
]


def places_in(node):
    for name in node if isinstance(node, dict) else range(len(node)):
        yield node, name
        if isinstance(node[name], dict | list):
            yield from places_in(node[name])


def damage(source, target, chance):
    """Change bytes of the file, or with valid checksums, its description or one of its arrays."""
    target.write_bytes(contents := source.read_bytes())

    def flipped(contents):
        changed = bytearray(contents)
        for _ in range(chance.choice([1, 3])):
            changed[chance.randrange(len(changed))] = chance.randrange(256)
        return bytes(changed[: chance.choice([None] * 5 + [len(changed) // 2])])

    def edited(text):
        places = list(places_in(whole := json.loads(text)))
        for node, name in chance.sample(places, chance.choice([1, 2])):
            other, there = chance.choice(places)
            node[name] = copy.deepcopy(chance.choice([other[there], chance.choice(ODD_VALUES)]))
        return json.dumps(whole)

    kind = chance.random()
    if kind < 0.15:
        target.write_bytes(flipped(contents))
    elif kind < 0.4:
        rewrite(target, chance.choice(zipfile.ZipFile(source).namelist()), flipped)
    else:
        rewrite(target, "motes.json", edited)


def fuzz(folder, count):
    import resource

    import pandas as pd
    import polars as pl

    from tests.stored import contents  # noqa: F401  It defines the classes that the files name.

    dates = pd.date_range("2024-01-01", periods=3, tz="Europe/Paris")
    labels = [
        dates,
        dates.tz_localize(None).to_period(),
        pd.Index(["a", "b", "c"]),
        pl.Series([1, 2, 3]),
    ]
    motes.save(folder / "labels.motes", [*labels, pd.MultiIndex.from_arrays(labels[1:3])])
    names = ("values", "data", "filter", "fit", "models")
    sources = [STORED / f"format_1/{name}.motes" for name in names]
    sources += [STORED / "revision_2/cut.motes", *[folder / "labels.motes"] * 2]
    outcomes, peak = {"loaded": 0, "refused": 0}, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    warnings.simplefilter("ignore")
    for seed in range(count):
        print(seed, flush=True)
        chance = random.Random(seed)
        damage(chance.choice(sources), folder / "damaged.motes", chance)
        began = time.process_time()
        try:
            motes.load(folder / "damaged.motes")
            outcomes["loaded"] += 1
        except ValueError:
            outcomes["refused"] += 1
        assert time.process_time() - began < 10
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak < 400_000  # kilobytes
    assert min(outcomes.values()) > count / 20, outcomes


@posix
@pytest.mark.slow_but("400")
@pytest.mark.parametrize("count", [400, 6000])
def test_a_damaged_file_gives_a_value_or_a_value_error(count, tmp_path):
    program = f"from {__name__} import *; fuzz(Path({str(tmp_path)!r}), {count})"
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=STORED.parents[1],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, f"seed {done.stdout.split()[-1:]}: {done.stderr[-2000:]}"
