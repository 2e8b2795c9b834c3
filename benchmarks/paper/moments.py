"""Errors in the first four moments of the conditional integral, and of X2."""

from typing import Any

import jax
import mpmath as mp
import numpy as np

import hestonjax as hj
from benchmarks.harness import print_table
from benchmarks.paper.study import Study, panels
from hestonjax.models.cases import CASES, Case
from tests.references import bridge_moments

ENDS = {1: (0.04, 4.0, 4e-6), 4: (0.010201, 0.0025, 0.05)}
# X2 is the whole integral when both ends are 0. The closed form needs them just above.
_NO_VARIANCE = 1e-30
_CURVES = ((hj.SeriesInversion, "series", "o-"), (hj.GammaExpansion, "gamma", "x:"))
_ORDERS = np.arange(1, 5)


def moment_errors(
    case: Case, ends: tuple[float, float], scheme: Any, samples: int, batch: int, seed: int
) -> Any:
    """The relative errors of the raw moments, and their exact standard errors."""
    mean, deviation, standardised = bridge_moments(case.model, *ends, case.maturity)
    terms = standardised * (deviation / mean) ** np.arange(9)
    raw = np.array(
        [sum(float(mp.binomial(n, k)) * terms[k] for k in range(n + 1)) for n in range(9)]
    )
    sums, batches = np.zeros(4), max(1, samples // batch)
    for key in jax.random.split(jax.random.key(seed), batches):
        drawn = hj.sample_integrated_variance(
            key, case.model, ends[0], np.full(batch, ends[1]), case.maturity, scheme
        )
        sums += np.cumprod(np.broadcast_to(np.asarray(drawn) / mean, (4, batch)), axis=0).mean(
            axis=1
        )
    stderr = np.sqrt((raw[2 * _ORDERS] / raw[_ORDERS] ** 2 - 1) / (batches * batch))
    return sums / batches / raw[_ORDERS] - 1, stderr


def against_levels(study: Study) -> None:
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    pairs = [(number, end) for number, ends in ENDS.items() for end in ends]
    worst: dict[tuple[str, int], float] = {}
    for seed, (panel, (number, end)) in enumerate(zip(axes, pairs, strict=True)):
        case = CASES[number]
        for cls, short_name, style in _CURVES:
            distances = []
            for level in study.levels:
                size = (study.samples, study.batch, 100 * seed + level)
                distances.append(
                    np.abs(np.divide(*moment_errors(case, (case.model.v0, end), cls(level), *size)))
                )
                worst[cls.__name__, level] = max(
                    worst.get((cls.__name__, level), 0), *distances[-1]
                )
            for order, line in zip(_ORDERS, np.transpose(distances), strict=True):
                label = f"{short_name}, moment {order}"
                panel.plot(
                    study.levels, line, style, color=f"C{order - 1}", ms=4, lw=1, label=label
                )
        panel.axhline(3, color="k", ls="--", lw=0.8)
        panel.set_yscale("symlog", linthresh=3, linscale=1.3)
        panel.set_yticks([0, 1, 2, 3, 10, 30, 100], ["0", "1", "2", "3", "10", "30", "100"])
        panel.set_ylim(0, 100)
        panel.set(title=f"Case {number}, end variance {end:g}", xticks=study.levels)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("levels or terms")
    figure.supylabel(f"error in standard errors, {study.samples:,} draws")
    study.save(figure, "moment_errors")
    names = ("SeriesInversion", "GammaExpansion")
    rows = ([name, *(f"{worst[name, level]:.1f}" for level in study.levels)] for name in names)
    title = "Largest of the 24 moment errors, in standard errors, by levels or terms"
    print_table(title, ["scheme", *map(str, study.levels)], rows)


def of_x2(study: Study) -> None:
    figure, axes = panels(1, 4, sharey=True)
    rows = []
    for panel, (number, case) in zip(axes, CASES.items(), strict=True):
        scheme, size = (
            hj.SeriesInversion(study.levels[0]),
            (10 * study.samples, study.batch, number),
        )
        errors, stderr = moment_errors(case, (_NO_VARIANCE,) * 2, scheme, *size)
        h = 2 * case.model.kappa * case.model.theta / case.model.sigma**2
        rounding = round(h * 2000) / 2000 / h - 1
        panel.semilogy(_ORDERS, np.abs(errors), "o", label="error")
        panel.semilogy(_ORDERS, 3 * stderr, "k--", lw=0.8, label="3 standard errors")
        panel.set(title=f"Case {number}", xticks=_ORDERS)
        if abs(rounding) > 1e-9:
            panel.semilogy(1, abs(rounding), "rv", label="the paper's rounding of h")
        distance = np.abs(errors / stderr).max()
        rows.append(
            [number, f"{rounding:.1e}", f"{errors[0]:.1e} ± {stderr[0]:.1e}", f"{distance:.1f}"]
        )
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("moment of X2")
    figure.supylabel("relative error")
    study.save(figure, "x2_moments")
    header = [
        "case",
        "the paper's bias in the mean",
        "our error",
        "worst of four, in standard errors",
    ]
    print_table(f"Moments of X2, {10 * study.samples:,} draws", header, rows)
