"""How long a person waits, with default settings and no flags. It needs Linux, two cores and git.

python -m benchmarks.waiting [--only SECTION...] [--before COMMIT]

Each job runs in a new process, whose cache of programs starts empty. Its own figures go to
standard error.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.harness import print_table

ROOT = Path(__file__).parents[1]
RELEASE = "617e153"
# Each edit, and the call that it follows.
EDITS = {
    **dict.fromkeys(("a put", "three strikes", "other n_paths"), "a European"),
    "14 fixings after 11": "an Asian",
    "other paths and dates": "simulate",
}


def run(job: str, cores: int, folder: Path, source: Path = ROOT) -> dict[str, float]:
    """The job's figures, and the time of its whole process."""
    kept = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    settings = {"HESTONJAX_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(source)}
    chosen, start = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-P", ROOT / "benchmarks" / "waiting_jobs.py", job],
        env=kept | settings,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    found = json.loads(printed.splitlines()[-1]) | {"process": time.perf_counter() - start}
    print(f"{job}:", "; ".join(f"{name} {x:.3g}" for name, x in found.items()), file=sys.stderr)
    return found


def row(job: str, ratios: Iterable[float], bound: float, is_a_time: bool = False) -> list[str]:
    low, *_, high = sorted([*ratios] * 2)
    met = "yes" if (high <= bound if is_a_time else low >= bound) else "no"
    found = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
    return [job, found, f"{'at most' if is_a_time else 'at least'} {bound}", met]


def figures(found: dict[str, float], start: str = "") -> list[float]:
    return [x for name, x in found.items() if name != "process" and name.startswith(start)]


def notebook(folder: Path, _: Path) -> Iterator[list[str]]:
    first, second = (run("notebook", 2, folder) for _ in range(2))
    edits = [first[edit] / first[call] for edit, call in EDITS.items()]
    yield row("a small edit, over the first call", edits, 0.15, True)
    again = second["process"] / first["process"]
    yield row("the same script in a second process, over the first", [again], 0.15, True)


def cores(folder: Path, _: Path) -> Iterator[list[str]]:
    """Processes take turns. One that lost a core after it started would be slower than need be."""
    rounds = [[run("daily", count, folder) for count in (2, 1)] for _ in range(3)]
    found = {x: min(r[1][x] for r in rounds) / min(r[0][x] for r in rounds) for x in rounds[0][0]}
    for job in ("a daily barrier", "simulate"):
        yield row(f"two cores over one, {job}", figures(found, job), 1.7)


def peer(folder: Path, _: Path) -> Iterator[list[str]]:
    found = run("beside_financepy", 1, folder)
    yield row("stored daily paths over FinancePy's QE", figures(found), 1.25)


def first_calls(folder: Path, before: Path) -> Iterator[list[str]]:
    old, new = (run("first_calls", 2, folder, source) for source in (before, ROOT))
    for kind in ("price", "greeks"):
        ratios = [new[x] / old[x] for x in new if x.startswith(kind) and "European" not in x]
        yield row(f"the first {kind} of other products, over their time before", ratios, 0.4, True)
    whole = new["process"] / old["process"]
    yield row("the whole script, over its time before", [whole], 0.5, True)


def compiled_calls(folder: Path, before: Path) -> Iterator[list[str]]:
    """The two take turns, since the machine's speed drifts."""
    rounds = [[run("compiled_calls", 1, folder, x) for x in (before, ROOT)] for _ in range(2)]
    found = {x: min(r[1][x] for r in rounds) / min(r[0][x] for r in rounds) for x in rounds[0][0]}
    for job, bound in (("a small call", 0.67), ("a short run", 1.1), ("a long run", 1.1)):
        yield row(f"{job}, over its time before", figures(found, job), bound, True)
    yield row("their memory, over that before", figures(found, "memory"), 1.1, True)


SECTIONS = {x.__name__: x for x in (notebook, cores, peer, first_calls, compiled_calls)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--before", default=RELEASE, help="default: 0.3.0")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", options.before, "hestonjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", name], input=archive, check=True)
        rows = (x for part in options.only for x in SECTIONS[part](Path(name) / part, Path(name)))
        print_table("Waiting", ["job", "ratio", "target", "met"], rows)
