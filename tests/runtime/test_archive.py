import errno
import io
import json
import os
import pickle
import stat
import zipfile

import numpy as np
import pytest

import motes
from motes.storage import archive, atomic
from motes.storage.archive import StoredFileError

HEADER, ARRAY = {"kind": "value", "value": {"type": "numpy", "array": 0}}, np.arange(4.0)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and limits")


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "old.motes", HEADER, [ARRAY])
    return tmp_path / "old.motes"


def rewrite(path, name, change):
    """Change one entry, and give it a checksum that fits."""
    with zipfile.ZipFile(path) as old:
        entries = {entry: old.read(entry) for entry in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for entry, contents in entries.items():
            new.writestr(entry, change(contents) if entry == name else contents)


def assert_refused(path, cause):
    before = path.read_bytes()
    with pytest.raises(StoredFileError, match=cause) as refusal:
        motes.load(path)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_file_can_be_read_without_motes(path):
    with np.load(path, allow_pickle=False) as entries:
        contents = json.loads(entries["motes.json"])
        np.testing.assert_array_equal(entries["arrays/0"], ARRAY)
    assert contents == {"format": "motes", "version": 1, "num_arrays": 1, "header": HEADER}


def test_a_file_cut_short_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        assert_refused(path, "cut short" if length else "is empty")


@pytest.mark.parametrize("bits", [0x01, 0xFF])
def test_no_flipped_byte_changes_what_is_loaded(path, bits):
    whole, refused = path.read_bytes(), set()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :])
        try:
            header, arrays = archive.read(path)
        except StoredFileError:
            assert_refused(path, "damaged")
            refused.add(place)
        else:  # A zip has fields that say nothing of the contents, such as dates.
            assert header == HEADER
            np.testing.assert_array_equal(arrays, [ARRAY], strict=True)
    start = whole.index(ARRAY.tobytes())
    assert refused >= set(range(start, start + ARRAY.nbytes))


def test_a_newer_format_is_neither_loaded_nor_replaced(path):
    newer = json.dumps({"format": "motes", "version": archive.FORMAT + 1})
    rewrite(path, "motes.json", lambda _: newer)
    before = path.read_bytes()
    assert_refused(path, f"is in format {archive.FORMAT + 1}.*Upgrade")
    with pytest.raises(FileExistsError, match="newer release"):
        motes.save(path, 1)
    assert path.read_bytes() == before


def test_a_checkpoint_is_neither_loaded_nor_replaced(path):
    archive.write(path, {"kind": "checkpoint"}, [])
    assert_refused(path, "`checkpoint=`")
    with pytest.raises(FileExistsError, match="checkpoint"):
        motes.save(path, 1)
    assert archive.read_header(path) == {"kind": "checkpoint"}


@pytest.mark.parametrize(
    "write",
    [lambda file: file.write(b"day,y\n"), lambda file: np.savez(file, ARRAY)],
    ids=["text", "another zip"],
)
def test_a_foreign_file_is_refused(path, write):
    with path.open("wb") as file:
        write(file)
    assert_refused(path, "not a motes file")


def test_a_description_outside_the_format_is_refused(path):
    archive.write(path, HEADER, [])
    assert_refused(path, "do not follow the format")


class MakesFolder:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_a_pickle_is_refused_and_not_run(path):
    folder, entry = path.with_name("unpickled"), io.BytesIO()
    np.save(entry, np.array(MakesFolder(folder)), allow_pickle=True)
    rewrite(path, "arrays/0.npy", lambda _: entry.getvalue())
    assert_refused(path, "allow_pickle=False")
    path.write_bytes(pickle.dumps(MakesFolder(folder)))
    assert_refused(path, "not a motes file")
    assert not folder.exists()
    np.load(io.BytesIO(entry.getvalue()), allow_pickle=True)
    assert folder.exists()


@posix
def test_a_write_that_runs_out_of_room_leaves_the_last_file_whole(path):
    import resource

    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match="Any file that was there is unchanged") as failure:
            motes.save(path, np.zeros(10_000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert failure.value.errno == errno.EFBIG
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("error", "message"),
    [(OSError(errno.ENOSPC, "No space left"), "Free some space"), (KeyboardInterrupt(), None)],
    ids=["full disk", "interrupt"],
)
def test_a_failure_at_the_last_moment_leaves_the_last_file_whole(path, monkeypatch, error, message):
    def fail(_):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error), match=message):
        motes.save(path, 1)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@posix
def test_the_draft_of_a_killed_writer_is_removed_and_that_of_a_live_one_is_not(path):
    path.with_name(f".{path.name}.0123456789ab.tmp").write_bytes(b"PK")
    with atomic.replacing(path) as file:
        file.write(b"slower")
        motes.save(path, "faster")
        assert motes.load(path) == "faster"
    assert path.read_bytes() == b"slower"
    assert list(path.parent.iterdir()) == [path]


@posix
def test_replacing_keeps_links_and_permissions(path):
    link = path.with_name("latest.motes")
    link.symlink_to(path)
    path.chmod(0o640)
    motes.save(link, 1)
    assert motes.load(path) == 1
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
