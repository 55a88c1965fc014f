"""Write the files in `revision_2/`: a fit's result, and its checkpoint both finished and cut.

    python -m tests.stored.write_revision_2

Once a release can write such files, these are never written again.
"""

import contextlib
from pathlib import Path
from unittest import mock

import motes
from motes.runtime.watch import Watch
from tests.stored import fits

FOLDER = Path(__file__).parent / "revision_2"
ROUNDS_BEFORE_CUT = 3


def write():
    for old in FOLDER.glob("*.motes"):
        old.unlink()
    call, states = fits.OFFLINE["kalman"], []
    motes.save(FOLDER / "result.motes", call(1, checkpoint=FOLDER / "finished.motes"))

    def reached(self, state, describe, real=Watch.reached):
        real(self, state, describe)
        states.append(state)
        if len(states) == ROUNDS_BEFORE_CUT:
            raise KeyboardInterrupt

    with mock.patch.object(Watch, "reached", reached), contextlib.suppress(KeyboardInterrupt):
        call(1, checkpoint=FOLDER / "cut.motes")


if __name__ == "__main__":
    write()
