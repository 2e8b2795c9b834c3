"""Each scheme's cost on the default device. It needs no peer: run it on an accelerator."""

import argparse
import functools
from collections.abc import Iterator

import jax

import hestonjax as hj
from benchmarks.harness import best_time, print_table, use_all_cores
from hestonjax.models.cases import CASES

SCHEMES = [
    hj.TiltedInversion(),
    hj.SeriesInversion(),
    hj.GammaExpansion(),
    hj.QuadraticExponential(),
    hj.FullTruncationEuler(),
]


def rows(n_paths: int, precisions: list[bool]) -> Iterator[list[str]]:
    model, maturity = CASES[4]
    call = hj.European(strike=100.0, maturity=maturity)
    for scheme in SCHEMES:
        job = functools.partial(hj.price, jax.random.key(0), model, call, n_paths, scheme, "pseudo")
        cells = [f"`{scheme}`"]
        for double in precisions:
            with jax.enable_x64(double):
                cells.append(f"{best_time(job, 2) / n_paths * 1e9:.3g}")
        yield cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, help="default: 2^20 on a CPU, else 2^24")
    options = parser.parse_args()
    use_all_cores()
    backend = jax.default_backend()
    n_paths = options.paths or 2 ** (20 if backend == "cpu" else 24)
    precisions = [False] if backend == "tpu" else [False, True]
    header = ["scheme", *("float64" if double else "float32" for double in precisions)]
    print_table("Case 4, one year: ns a path", header, rows(n_paths, precisions))
