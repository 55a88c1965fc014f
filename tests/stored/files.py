"""The checkpoints that the release wrote, and copies of them for a test to carry on from."""

from pathlib import Path

from motes.storage import archive

FOLDER = Path(__file__).parent / "format_1" / "checkpoints"


def copied(name, folder, ignoring=()):
    """A copy of a checkpoint, which does not compare the arguments at the paths in `ignoring`.

    A call that starts afresh may well end where one that carries on does. With another start or
    key it cannot, and the result then shows whether the stored work was used.
    """
    header, arrays = archive.read(FOLDER / f"{name}.motes")
    for path in ignoring:
        del header["call"][path]
    copy = folder / f"{name}.{len(ignoring)}.motes"
    archive.write(copy, header, arrays)
    return copy
