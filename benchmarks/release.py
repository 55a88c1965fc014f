"""The present source beside an earlier commit's, on the same calls, timed in turns."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.contenders import other_models
from benchmarks.filters import require_agreement
from benchmarks.timing import PARAMETERS, describe_machine, interleave, print_table, print_verdict
from benchmarks.worker import Worker, source_of
from examples.volatility import load_returns


class Case(NamedTuple):
    """What a worker builds, for each of some cells, and the gain that is aimed for."""

    aim: float
    cells: list[tuple]
    data: np.ndarray
    builder: str = "build"
    options: dict | None = None
    float64: bool = False


def cases() -> dict[str, Case]:
    returns, sizes = load_returns(), [(1000, True), (10_000, True)]
    early, of_2002 = returns.to_numpy()[:500], returns["2002":].to_numpy()[:200]
    found = {
        name: Case(2.5, sizes, other_models.simulate(name, 200), options={"model": name})
        for name in ("counts", "wide")
    }
    return found | {
        "guided": Case(2.5, sizes, early, options={"guided": True}),
        "gradient": Case(2.5, sizes, early, options={"gradient": True}),
        "float64": Case(3, sizes, early, float64=True),
        "PMMH": Case(3, [(100, 2, 300, 1000)], of_2002, "build_pmmh"),
        "SMC²": Case(3, [(100, 200)], of_2002, "build_smc2", {"moves": 3}),
    }


def race(case: Case, cell: tuple, sources: list[Path], rounds: int) -> tuple[list, list]:
    """Each source's seconds for a first call in a fresh process, and for a later one."""
    with ExitStack() as stack:
        workers = [
            Worker(
                "motes",
                sys.executable,
                stack,
                PYTHONPATH=str(source),
                JAX_ENABLE_X64=str(int(case.float64)),
            )
            for source in sources
        ]
        setup = {"parameters": PARAMETERS, "data": case.data.tolist(), "cell": cell}
        setup |= {"builder": case.builder, "options": case.options or {}}
        first = [worker.time(0, **setup) for worker in workers]
        later = interleave({worker: worker.time for worker in workers}, rounds)
        if case.builder == "build":
            require_agreement(workers, str(cell))
    return first, list(later.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run; by default, all")
    parser.add_argument("--against", metavar="COMMIT", required=True)
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    print(describe_machine())
    rows, verdicts = (
        [["case", "N", "ms", "ms before", "gain", "first call, s", "before", "gain"]],
        [],
    )
    with ExitStack() as stack:
        sources = [Path(__file__).parents[1] / "src", source_of(arguments.against, stack)]
        for name, case in cases().items():
            for cell in case.cells if name in (arguments.names or [name]) else ():
                first, later = race(case, cell, sources, arguments.rounds)
                gain, sooner = later[1] / later[0], first[1] / first[0]
                times = [*(f"{1e3 * one:.1f}" for one in later), f"{gain:.1f}"]
                times += [*(f"{one:.2f}" for one in first), f"{sooner:.2f}"]
                rows.append([name, f"{cell[0]:,}", *times])
                label = f"{name} with {cell[0]:,} particles"
                verdicts += [
                    (f"{label}: {gain:.1f} times as fast, against {case.aim}", gain >= case.aim),
                    (f"{label}: a first call {sooner:.2f} times, against 1.3", sooner >= 1.3),
                ]
    print_table(f"Beside commit {arguments.against}", rows)
    print()
    for verdict in verdicts:
        print_verdict(*verdict)


if __name__ == "__main__":
    main()
