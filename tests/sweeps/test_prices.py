"""Prices of every kind of product: relations that need no oracle, Fourier's values, and units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing.fourier import has_fourier_price
from tests.sweeps.sweeping import ERRORS, as_arrays, cases, faults, in_other_units, short_sweep

SIGNS = {"call": 1, "put": -1}
NOT_MONEY = ("digital", "no-touch", "autocallable")


def book_of(model, maturity, strikes, lower, upper):
    dates = maturity * jnp.arange(1, 5) / 4
    book = {
        ("no-touch", ""): hj.DoubleNoTouch(lower=lower, upper=upper, dates=dates),
        ("autocallable", ""): hj.Autocallable(
            strike=model.spot, dates=dates, trigger=upper, coupon=0.05, protection=lower
        ),
        ("variance swap", ""): hj.VarianceSwap(strike=0.0, dates=dates),
    }
    for kind in SIGNS:
        terms = {"strike": strikes, "kind": kind}
        barrier = {
            "dates": dates,
            "lower": lower,
            "upper": upper if kind == "put" else None,
            **terms,
        }
        book |= {
            ("european", kind): hj.European(maturity=maturity, **terms),
            ("digital", kind): hj.Digital(maturity=maturity, **terms),
            ("asian", kind): hj.Asian(fixings=dates, **terms),
            ("geometric", kind): hj.Asian(fixings=dates, average="geometric", **terms),
            ("forward start", kind): hj.ForwardStart(
                moneyness=jnp.sqrt(strikes / model.spot),
                reset=dates[1],
                maturity=maturity,
                kind=kind,
            ),
            ("bermudan", kind): hj.Bermudan(dates=dates, **terms),
            ("american", kind): hj.American(maturity=maturity, **terms),
            ("in", kind): hj.Barrier(knock="in", **barrier),
            ("out", kind): hj.Barrier(**barrier),
            ("continuous in", kind): hj.Barrier(knock="in", monitoring="continuous", **barrier),
            ("continuous out", kind): hj.Barrier(monitoring="continuous", **barrier),
        }
    return book


def terms_of(market):
    levels = market.model.spot * np.exp(market.deviation() * market.scores[[1, 3]])
    return market.model, market.maturity, market.strikes(), *levels


@jax.jit
def prices(key, *terms):
    book = book_of(*terms)
    return dict(zip(book, hj.price(key, terms[0], list(book.values()), 2048), strict=True))


@jax.jit
def fourier_prices(*terms):
    served = {name: x for name, x in book_of(*terms).items() if has_fourier_price(terms[0], x)}
    return {name: hj.fourier_price(terms[0], x) for name, x in served.items() if "call" not in name}


def relations(market, found, exact):
    """Each is a name, then terms (weight, estimate) and a number whose sum cannot be negative."""
    strikes, discount = market.strikes(), market.discount()
    average = np.mean([market.forward(market.maturity * n / 4) for n in range(1, 5)])

    def equal(name, terms, total):
        yield name, terms, -total
        yield name, [(-weight, x) for weight, x in terms], total

    for name, value in exact.items():
        yield from equal(f"{name[0]} by Fourier", [(1, found[name])], value)
    for name, forward in (("european", market.forward()), ("asian", average)):
        terms = [(sign, found[name, kind]) for kind, sign in SIGNS.items()]
        yield from equal(f"{name} parity", terms, discount * (forward - strikes))
    yield from equal("digital parity", [(1, found["digital", kind]) for kind in SIGNS], discount)
    for kind, sign in SIGNS.items():
        own = {name: x for (name, its_kind), x in found.items() if its_kind == kind}
        for more, less in (
            ("american", "bermudan"),
            ("bermudan", "european"),
            ("american", "european"),
            ("out", "continuous out"),
            ("asian", "geometric")[::sign],
        ):
            yield f"{more} >= {less} {kind}", [(1, own[more]), (-1, own[less])], 0
        yield f"intrinsic {kind}", [(1, own["american"])], -sign * (market.model.spot - strikes)
        for how in ("", "continuous "):
            terms = [(1, own[f"{how}in"]), (1, own[f"{how}out"]), (-1, own["european"])]
            yield from equal(f"{how}in plus out {kind}", terms, 0)
        for name, estimate in own.items():
            levels = np.sqrt(strikes) if name == "forward start" else strikes
            yield from relations_in_the_strike(f"{name} {kind}", estimate, levels, sign)


def relations_in_the_strike(name, estimate, strikes, sign):
    def part(places):
        return jax.tree.map(lambda x: x[places], estimate)

    yield f"{name} >= 0", [(1, estimate)], 0
    yield f"order of {name}", [(sign, part(np.s_[:-1])), (-sign, part(np.s_[1:]))], 0
    if "digital" not in name:
        share = np.diff(strikes)[:-1] / (strikes[2:] - strikes[:-2])
        terms = [(1 - share, part(np.s_[:-2])), (-1, part(np.s_[1:-1])), (share, part(np.s_[2:]))]
        yield f"convexity of {name}", terms, 0


@pytest.mark.exhaustive
@short_sweep
def test_no_price_breaks_a_relation_or_depends_on_the_units(kind, precision):
    broken, eps = [], np.finfo(precision).eps
    for number, (key, market) in enumerate(cases(100, kind)):
        found = as_arrays(prices(key, *terms_of(market)))
        with jax.enable_x64(True):
            exact = as_arrays(fourier_prices(*terms_of(market)))
        for name, terms, constant in relations(market, found, exact):
            total = constant + sum(weight * x.value for weight, x in terms)
            error = np.sqrt(sum((weight * x.stderr) ** 2 for weight, x in terms))
            # The market's own numbers are rounded on the way in.
            rounding = 2 * eps * (1 if "digital" in name else market.model.spot)
            broken += faults(number, name, -total, ERRORS * error + rounding)
        if number % 4:
            continue
        money, days = 7 / market.model.spot, 252
        other = as_arrays(prices(key, *terms_of(in_other_units(market, money, days))))
        for name, (value, stderr) in found.items():
            factor = {"variance swap": 1 / days}.get(name[0], 1 if name[0] in NOT_MONEY else money)
            # In float32, rounding can change a path's count of a Poisson variable, or its exercise.
            allowed = 1e-3 * stderr + 1e-10 * abs(value) if precision == "float64" else 2 * stderr
            rounding = 2 * eps * (1 if name[0] in NOT_MONEY else market.model.spot)
            change = abs(other[name].value / factor - value)
            broken += faults(number, f"units of {name}", change, allowed + rounding)
    assert not broken, "\n".join(broken)
