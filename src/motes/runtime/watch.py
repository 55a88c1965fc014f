"""What attends one call from the host: whether it shows progress, and how its work is kept."""

import contextlib
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from motes.runtime import devices, fingerprints, shards, threads
from motes.runtime.checkpoints import Checkpoint, Migration, Stage, Work, alone_at, checked_path
from motes.runtime.tracing import is_traced

# A checkpoint waits until the work since the last has taken this many times as long as its write.
_WORK_PER_WRITE = 20


def _has_audience() -> bool:
    """Whether someone is looking, at a terminal or a notebook. A log has no use for a bar."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _time_of_next_write(start: float) -> float:
    """When a checkpoint is next due, after a write that began at `start` and has just ended."""
    return start + (1 + _WORK_PER_WRITE) * (time.monotonic() - start)


class Watch:
    """A context for one call of a verb. With no arguments it shows and keeps nothing.

    `arguments` are all that decide the result, by the names that the user knows. `present` puts a
    result in the form that the user gets. A call that `has_deadline` may be asked for its result at
    any moment, from another thread.
    """

    def __init__(
        self,
        verb: str = "",
        progress: bool | None = False,
        checkpoint: Any = None,
        arguments: Mapping[str, Any] | None = None,
        *,
        present: Callable[[Any], Any] = lambda result: result,
        has_deadline: bool = False,
    ) -> None:
        if not isinstance(progress, bool | None):
            raise TypeError(f"`progress` must be True, False or None, but is {progress!r:.60}.")
        self._verb, self._arguments = verb, arguments or {}
        self._path = None if checkpoint is None else checked_path(checkpoint)
        self.is_shown = (_has_audience() if progress is None else progress) and devices.is_leader()
        self._checkpoint: Checkpoint | None = None
        self._stages: list[Stage] = []
        self._program: Callable[[], Any] | None = None
        self._position: Callable[[], str] = str
        self._is_kept, self._has_written, self._next_write = True, False, 0.0
        # For each stage, what the call returns if it goes no further than a state of that stage.
        self._results: list[Callable[[Any], Any] | None] = []
        self._final: Any = None
        self._present, self.has_deadline, self._has_advanced = present, has_deadline, False
        self._outer: Watch | None = None
        self._lock, self._reservation = threading.RLock(), contextlib.ExitStack()

    def nested(self) -> "Watch":
        """The watch of a run within one round, which this call's result so far may depend on."""
        inner = Watch(has_deadline=self.has_deadline)
        inner._outer = self
        return inner

    @property
    def wants_short_rounds(self) -> bool:
        """Processes must agree on this, though only one has a bar."""
        return self.is_shown or self._path is not None or devices.spans_processes()

    def refuse_tracing(self) -> None:
        if self._path is not None:
            raise TypeError(
                "`checkpoint` writes a file between compiled rounds, which it cannot do under "
                "jit, vmap, grad or motes.batch. Give it to the outermost call, which may be "
                "motes.batch, and make that call bare."
            )

    def __enter__(self) -> Self:
        if is_traced(self._arguments):
            self.refuse_tracing()
            return self
        if self._arguments and devices.spans_processes():
            fingerprints.require_agreement(self._arguments)
        if self._path is not None:
            with contextlib.ExitStack() as stack:
                stack.enter_context(alone_at(self._path))
                self._checkpoint = Checkpoint(self._path, self._verb, self._arguments)
                self._reservation = stack.pop_all()
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        with self._reservation:
            if isinstance(error, KeyboardInterrupt) and devices.is_leader():
                self._keep_interrupted(error)

    def _keep_interrupted(self, error: KeyboardInterrupt) -> None:
        if self._checkpoint is None:
            if self._is_kept or self._program is None:
                return
            path = Path(tempfile.mkdtemp(prefix="motes-")) / f"{self._verb}.motes"
            self._checkpoint = Checkpoint(path, self._verb, self._arguments)
            self._checkpoint.recognize(self._program)
        self.keep()
        if self._is_kept and self._checkpoint.path.exists():
            where = f" ({words})" if (words := self._position()) else ""
            reading = (
                ""
                if self.result() is None
                else "motes.load of that file gives the estimate so far; "
            )
            error.args = (
                f"{self._verb} was interrupted{where}. Its work is kept: {reading}to carry on, "
                f"make the same call with checkpoint={str(self._checkpoint.path)!r}.",
            )

    def migrate(self, migration: Migration) -> None:
        """Before any stage begins, convert a checkpoint that the first release wrote."""
        if self._checkpoint is not None and not self._stages:
            self._checkpoint.migrate(migration)

    def stored_keys(self) -> list[str]:
        """The keys of the stages that an earlier call left in the checkpoint."""
        return [] if self._checkpoint is None else self._checkpoint.keys()

    def begin(
        self, start: Stage, program: Callable[[], Any], result: Callable[[Any], Any] | None = None
    ) -> Any:
        """Open the next stage, and give the state to go on from. `program` traces one round."""
        if not self._stages:
            self._program = program
            if self._checkpoint is not None:
                self._checkpoint.recognize(program)
        if self._checkpoint is not None:
            start = start._replace(state=self._checkpoint.restored(len(self._stages), start))
        if self.has_deadline and result is not None:
            result(start.state)  # Whatever that compiles is then ready when the time is up.
        with self._lock:
            threads.stop_if_abandoned()
            self._stages.append(start)
            self._results.append(result)
        return start.state

    def reached(self, state: Any, describe: Callable[[Any], str]) -> None:
        """Take note of a round that is complete."""
        if devices.spans_processes() and shards.holds_split(state):
            self._reached_together(state, describe)
            return
        with self._lock:
            threads.stop_if_abandoned()
            self._stages[-1] = self._stages[-1]._replace(state=state)
            self._position = lambda: describe(state)
            self._advanced()
        if self._outer is not None:
            self._outer._advanced()

    def _reached_together(self, state: Any, describe: Callable[[Any], str]) -> None:
        """No process has all of this state, so it is kept now, with the others' help, or never."""
        if self._checkpoint and devices.as_leader_finds(time.monotonic() >= self._next_write):
            start = time.monotonic()
            self.reached(shards.whole(state), describe)
            self._next_write = _time_of_next_write(start)
        self._stages[-1], self._is_kept = self._stages[-1]._replace(state=state), True
        self._position = str

    def storable(self, state: Any) -> Any:
        """The last state of a stage. If there is a checkpoint, the leader gets all of it."""
        if self._checkpoint is not None and shards.holds_split(state):
            state = shards.whole(state)
            self._stages[-1], self._is_kept = self._stages[-1]._replace(state=state), False
        return state

    def _advanced(self) -> None:
        with self._lock:
            threads.stop_if_abandoned()
            self._is_kept, self._has_advanced = False, True
            if time.monotonic() >= self._next_write:
                self.keep()

    def result(self) -> Any:
        """What the call returns if it goes no further, or None if its stages do not say."""
        # Until there is new work, the stages may not have caught up with those of the file.
        file = None if self._has_advanced else self._checkpoint
        if file is not None and (stored := file.result()) is not None:
            return self._present(stored)
        with self._lock:
            pairs = list(zip(self._stages, self._results, strict=True))
        found = (result(stage.state) for stage, result in reversed(pairs) if result is not None)
        return next((self._present(one) for one in found if one is not None), None)

    def stored_result(self) -> Any:
        """The result in a checkpoint of a call that ran to its end, or else None."""
        if self._checkpoint is None or not self._checkpoint.is_final:
            return None
        return self._checkpoint.result()

    def end(self, result: Any) -> Any:
        """Keep the result of a call that ran to its end, and give it as the user gets it."""
        with self._lock:
            self._final = self._present(result)
            if self._checkpoint is not None and not self._checkpoint.is_final:
                self._is_kept = False
            self.keep()
        return self._final

    def keep(self) -> None:
        """Write whatever is new. A disk that fills up midway does not end the run."""
        with self._lock:
            if self._checkpoint is None or self._is_kept or not devices.is_leader():
                return
            start, is_final = time.monotonic(), self._final is not None
            try:
                result = self._final if is_final else self.result()
                stages = [one._replace(state=shards.whole(one.state)) for one in self._stages]
                self._checkpoint.write(Work(stages, result, is_final))
                self._is_kept = self._has_written = True
            except OSError as error:
                if not self._has_written:
                    raise
                message = f"{error} The run goes on, and will try again."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            self._next_write = _time_of_next_write(start)
