"""Price errors against the truncation level and against time, and the double-no-touch table."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hestonjax as hj
from benchmarks import series_bias
from benchmarks.harness import print_table
from benchmarks.paper.study import Study, panels
from hestonjax.models.cases import ASIAN_CASE, BARRIER_CASE, CASES
from tests import references


def batches(
    model: hj.Heston, product: Any, scheme: Any, size: int
) -> Iterator[tuple[float, float, float]]:
    """The seconds, estimate and standard error after each further batch. Compiling is not timed."""
    run = functools.partial(
        hj.price,
        model=model,
        product=product,
        n_paths=size,
        scheme=scheme,
        sampling="pseudo",
        devices=jax.devices(),
    )
    jax.block_until_ready(run(jax.random.key(0)))
    estimates, seconds = [], 0.0
    while True:
        key, start = jax.random.key(len(estimates) + 1), time.perf_counter()
        estimates.append(jax.device_get(run(key)))
        seconds += time.perf_counter() - start
        values, errors = np.transpose(estimates)
        yield seconds, values.mean(), np.linalg.norm(errors) / len(errors)


def call_of(number: int) -> tuple[hj.Heston, hj.European]:
    return CASES[number].model, hj.European(strike=100.0, maturity=CASES[number].maturity)


def against_levels(study: Study) -> None:
    figure, axes = panels(1, 2)
    rows, count = [], max(1, 2 * study.samples // study.batch)
    for panel, number in zip(axes, (1, 4), strict=True):
        for cls in (hj.SeriesInversion, hj.GammaExpansion):
            runs = (batches(*call_of(number), cls(level), study.batch) for level in study.levels)
            _, values, stderr = np.transpose(
                [[next(run) for _ in range(count)][-1] for run in runs]
            )
            errors = values - references.CASE_CALLS[number]
            panel.errorbar(
                study.levels, errors, 2 * stderr, fmt="o-", ms=4, capsize=2, label=cls.__name__
            )
            rows.append(
                [number, cls.__name__, *(f"{e:+.4f}" for e in errors), f"{stderr.max():.4f}"]
            )
        exact = [series_bias.bias(CASES[number], level) for level in study.levels]
        panel.plot(study.levels, exact, "k--", lw=0.8, label="Series, exact bias")
        panel.set(title=f"Case {number}", xticks=study.levels)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("levels or terms")
    figure.supylabel("price error, ± 2 s.e.")
    study.save(figure, "price_by_level")
    header = ["case", "scheme", *map(str, study.levels), "stderr"]
    print_table("Price error by levels or terms", header, rows)


def against_time(study: Study) -> None:
    """With the paper's truncation: level 5 for the calls, and 1 for the Asian."""
    asian = hj.Asian(strike=100.0, fixings=[1, 2, 3, 4])
    options = {
        f"Case {n}": (*call_of(n), references.CASE_CALLS[n], max(study.levels)) for n in CASES
    }
    options["Asian"] = (ASIAN_CASE.model, asian, _asian_reference(study, asian), 1)
    figure, axes = panels(2, 3)
    rows = []
    for panel, (name, (model, product, truth, level)) in zip(axes, options.items(), strict=False):
        schemes = [hj.TiltedInversion(), hj.SeriesInversion(level), hj.GammaExpansion(level)]
        schemes += [hj.QuadraticExponential(8), hj.FullTruncationEuler(32)]
        cells = []
        for scheme in schemes:
            curve = []
            for seconds, value, stderr in batches(model, product, scheme, study.batch):
                curve.append((seconds, np.hypot(value - truth, stderr)))
                if seconds > study.seconds_per_curve:
                    break
            shown = np.unique(np.geomspace(1, len(curve), 8).round().astype(int)) - 1
            per_year = (
                f", {scheme.steps_per_year} a year" if hasattr(scheme, "steps_per_year") else ""
            )
            panel.loglog(
                *np.transpose(curve)[:, shown], "o-", ms=3, label=type(scheme).__name__ + per_year
            )
            cost = seconds / len(curve) / study.batch * 1e9
            cells.append(f"{cost:.0f} ns, {value - truth:+.4f} ± {stderr:.4f}")
        panel.set(title=name)
        rows.append([name, *cells])
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("seconds")
    figure.supylabel("root mean square error of the price")
    study.save(figure, "error_against_time")
    header = ["", *(type(scheme).__name__ for scheme in schemes)]
    print_table("Time a path, and the error at the end of each curve", header, rows)


def _asian_reference(study: Study, asian: hj.Asian) -> float:
    """The published 9.703 +- 0.002 is too coarse for these curves."""
    key, n_paths = jax.random.key(0), 2 ** study.samples.bit_length()
    estimate = hj.price(
        key, ASIAN_CASE.model, asian, n_paths, sampling="sobol", devices=jax.devices()
    )
    print(f"\nAsian reference, by Sobol points: {estimate.value:.5f} ± {estimate.stderr:.5f}")
    return float(estimate.value)


def double_no_touch(study: Study) -> None:
    schemes = [hj.TiltedInversion(), hj.SeriesInversion(1), hj.GammaExpansion(1)]

    def rows() -> Iterator[list[Any]]:
        for dates in study.barrier_dates:
            product = hj.DoubleNoTouch(lower=90, upper=110, dates=np.arange(1, dates + 1) / dates)
            truth, truth_error = references.no_touch(dates)
            cells = []
            for seed, scheme in enumerate(schemes):
                key = jax.random.key(10 * dates + seed)
                run = functools.partial(
                    hj.price,
                    model=BARRIER_CASE.model,
                    product=product,
                    n_paths=study.barrier_paths,
                    scheme=scheme,
                    sampling="pseudo",
                    devices=jax.devices(),
                )
                compiled = jax.jit(run).lower(key).compile()
                start = time.perf_counter()
                value, stderr = jax.device_get(compiled(key))
                seconds = time.perf_counter() - start
                distance = (value - truth) / np.hypot(stderr, truth_error)
                cells.append(f"{value:.5f} ({distance:+.1f}), {seconds:.2g} s")
            yield [dates, truth, *cells, f"{stderr:.5f}"]

    header = ["dates", "reference", *map(repr, schemes), "our stderr"]
    title = (
        f"Double no-touch, {study.barrier_paths:,} paths (in brackets, combined standard errors)"
    )
    print_table(title, header, rows())
