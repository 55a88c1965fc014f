"""The table of released classes, and what it lets a later release change."""

import dataclasses
import enum
import sys
import types
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import pytest

import motes
from motes.runtime import fingerprints
from motes.storage import archive, format_1, stored_marks, stored_names
from motes.storage.format_1 import Retired, Row
from tests.stored import generate_table

# As generate_table.py prints it for commit 2488072.
CHECKSUM = "7129a24d3fcc8e7d"


def test_the_released_names_and_fields_are_unedited():
    table = {name: row.fields for name, row in format_1.CLASSES.items()}
    assert generate_table.checksum(table) == CHECKSUM


def fault_of(stored, row):
    """What would go wrong with a file that names this row, or None."""
    present = row.now if isinstance(row.now, str) else stored
    cls, there = stored_names.imported(present), stored_names.imported(stored)
    if row.now is not None and there is not None and stored_names.name_of(there) == stored:
        return "is marked as moved or retired, but a class has its stored name"
    if isinstance(row.now, Retired):
        return None
    if not stored_names.is_plain_class(cls) or stored_names.name_of(cls) != present:
        return f"is not defined as {present}"
    renamed = stored_names.renamed_fields(cls, stored)
    expected = {
        renamed.get(name, name) + sign + code
        for name, sign, code in (field.partition("=") for field in row.fields.split())
        if renamed.get(name, name) is not None
    }
    declared = set(generate_table.fields_of(cls))
    if lost := expected - declared:
        return f"has lost {sorted(lost)}"
    gained = set() if issubclass(cls, enum.Enum) else declared - expected
    if reused := gained & renamed.keys():
        return f"has given the stored names {sorted(reused)} to other fields"
    if bare := gained - stored_names.own_defaults(cls).keys() - row.zeros.keys():
        return f"has gained {sorted(bare)} with no default"
    return None


def test_each_row_leads_to_a_class_with_its_fields():
    faults = {name: fault_of(name, row) for name, row in format_1.CLASSES.items()}
    assert not {name: fault for name, fault in faults.items() if fault}


def classes_in(note):
    if isinstance(note, dict) and note.get("type") in ("record", "enum"):
        yield note["class"]
    for item in note.values() if isinstance(note, dict) else note if isinstance(note, list) else ():
        yield from classes_in(item)


def test_each_class_in_a_stored_file_has_a_row_that_loads():
    paths = (Path(__file__).parent / "format_1").rglob("*.motes")
    named = {name for path in paths for name in classes_in(archive.read(path)[0])}
    own = set(filter(stored_names.is_own, named))
    assert len(own) > 50
    assert not [name for name in own if format_1.CLASSES[name].now is Retired.NEVER_STORED]


@pytest.fixture
def release(monkeypatch):
    """Make a class the only one of a module of motes, and give it a row."""

    def install(cls, module, row):
        for name in ("motes.old", "motes.new"):
            monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        if cls is not None:
            cls.__module__, cls.__qualname__ = module, cls.__name__
            setattr(sys.modules[module], cls.__name__, cls)
        monkeypatch.setitem(format_1.CLASSES, "motes.old:Old", row)
        stored_names.plain_record.cache_clear()
        return cls

    return install


@pytest.fixture
def path(tmp_path):
    return tmp_path / "value.motes"


@pytest.fixture(params=[eqx.Module, NamedTuple], ids=["module", "named tuple"])
def versions(request, release):
    """Two functions, which install a class as it was released and as it is later."""

    class Old(request.param):
        a: int
        b: int
        c: int

    class New(request.param):
        alpha: int
        b: int
        gained: int = 7

    moved = Row("a b c", now="motes.new:New", renamed={"a": "alpha", "c": None})
    return lambda: release(Old, "motes.old", Row("a b c")), lambda: release(New, "motes.new", moved)


def test_a_file_follows_a_class_that_is_moved_and_has_other_fields(versions, path):
    old, new = versions
    motes.save(path, old()(1, 2, 3))
    cls = new()
    assert fault_of("motes.old:Old", format_1.CLASSES["motes.old:Old"]) is None
    assert motes.load(path) == cls(alpha=1, b=2, gained=7)

    motes.save(path, cls(4, 5, 6))
    note = archive.read(path)[0]["value"]
    assert (note["class"], note["fields"]) == ("motes.old:Old", {"a": 4, "b": 5, "gained": 6})
    assert motes.load(path) == cls(4, 5, 6)


def test_a_fingerprint_follows_it_and_still_compares_a_renamed_field(versions):
    old, new = versions
    before = fingerprints.of_arguments({"method": old()(1, 2, 3)})
    same, other = (fingerprints.of_arguments({"method": new()(alpha, 2)}) for alpha in (1, 9))
    assert fingerprints.first_difference(before, same) is None
    assert fingerprints.first_difference(before, other) == "`method.a` was 1, and is now 9"


def test_a_closure_keeps_its_mark_when_a_class_that_it_holds_changes(release):
    def mark(held):
        return stored_marks.mark(lambda: held)

    class Old(eqx.Module):
        a: int

    class New(eqx.Module):
        alpha: int
        gained: int = 7

    before = mark(release(Old, "motes.old", Row("a"))(1))
    release(New, "motes.new", Row("a", now="motes.new:New", renamed={"a": "alpha"}))
    assert mark(New(1)) == before
    assert before not in (mark(New(2)), mark(New(1, gained=8)))


def test_a_subclass_follows_its_base_but_gets_no_defaults_of_its_own(release, path):
    class New(eqx.Module):
        alpha: int
        gained: list = dataclasses.field(default_factory=list)

    release(New, "motes.new", Row("a", now="motes.new:New", renamed={"a": "alpha"}))

    class Mine(New):
        own: int = 0

    def loaded(**fields):
        note = {"type": "record", "class": "script:Mine", "fields": fields}
        archive.write(path, {"kind": "value", "value": note}, [])
        return motes.load(path, like=Mine)

    assert loaded(a=1, own=2) == Mine(1, [], 2)
    with pytest.raises(ValueError, match="was saved with the fields"):
        loaded(a=1)


def test_a_new_field_with_no_default_is_refused(release, path):
    def version(*fields):
        return release(dataclasses.make_dataclass("Old", fields), "motes.old", Row("a"))

    motes.save(path, version("a")(1))
    version("a", "b")
    assert fault_of("motes.old:Old", Row("a")) == "has gained ['b'] with no default"
    with pytest.raises(ValueError, match="was saved with the fields"):
        motes.load(path)


def test_a_retired_class_gives_a_plain_record_or_is_refused(release, path):
    class Old(eqx.Module):
        point: int
        _count: int

    motes.save(path, release(Old, "motes.old", Row("point _count"))(1, 2))
    written = archive.read(path)[0]

    release(None, "", Row("point _count", now=Retired.PLAIN_RECORD))
    record = motes.load(path)
    assert isinstance(record, stored_names.plain_record("motes.old:Old"))
    assert record._asdict() == {"point": 1, "count": 2}
    motes.save(path, record)
    assert archive.read(path)[0] == written

    release(None, "", Row("point _count", now=Retired.NEVER_STORED))
    with pytest.raises(ValueError, match="this release of motes does not have"):
        motes.load(path)


def test_an_enum_is_followed_and_must_keep_its_codes(release, path):
    old = release(enum.IntEnum("Old", {"A": 0, "B": 1}), "motes.old", Row("A=0 B=1"))
    motes.save(path, old.B)
    before = fingerprints.of_arguments({"kind": old.B})
    assert before["kind"] == repr(old.B)

    row = Row("A=0 B=1", now="motes.new:New", renamed={"B": "BETA"})
    new = release(enum.IntEnum("New", {"A": 0, "BETA": 1}), "motes.new", row)
    assert motes.load(path) is new.BETA
    assert fingerprints.of_arguments({"kind": new.BETA}) == before

    release(enum.IntEnum("New", {"A": 0, "BETA": 2}), "motes.new", row)
    assert fault_of("motes.old:Old", row) == "has lost ['BETA=1']"

    release(None, "", Row("A=0 B=1", now=Retired.PLAIN_RECORD))
    assert repr(motes.load(path)) == "<Old.B: 1>"
