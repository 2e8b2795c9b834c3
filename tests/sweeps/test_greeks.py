"""Greeks and second derivatives agree with Fourier's, and their errors are not too wide."""

import dataclasses
import functools
import itertools

import jax
import numpy as np

import hestonjax as hj
from hestonjax.models.parameters import curves, parameter_names, room_of, shifted
from tests.sweeps.sweeping import ERRORS, as_arrays, cases, faults, in_other_units, sweep

PATHS = 16_000
# A plain payoff's own error is unknown where fewer paths pay.
FEWEST_PAYING = 50
SECOND = ("spot", "v0", "sigma", "rho", "rate")


def vanillas(maturity, strikes):
    terms = {"strike": strikes, "maturity": maturity}
    return {
        "call": hj.European(**terms),
        "put": hj.European(kind="put", **terms),
        "digital": hj.Digital(**terms),
    }


def fields_of(model):
    """Each field of the Greeks, and the parameters that it is a derivative in."""
    firsts = {f"d_{name}": (name,) for name in parameter_names(model)}
    seconds = {"d2_spot": ("spot", "spot"), "d_spot_d_v0": ("spot", "v0")}
    return {"price": (), "time_decay": ("time",)} | firsts | seconds


def moved(model, time=0.0, **shifts):
    model = dataclasses.replace(
        model, **{n: shifted(getattr(model, n), x) for n, x in shifts.items()}
    )
    older = {name: dataclasses.replace(x, ends=x.ends - time) for name, x in curves(model).items()}
    return dataclasses.replace(model, **older)


@functools.partial(jax.jit, static_argnums=3)
def _fourier(model, maturity, strikes, name, first, second):
    def value(along_first, along_second):
        shifts = {key: along_first * first[key] + along_second * second[key] for key in first}
        product = vanillas(maturity - shifts["time"], strikes)[name]
        return hj.fourier_price(moved(model, **shifts), product)

    return jax.jvp(lambda x: jax.jvp(lambda y: value(y, x), (0.0,), (1.0,)), (0.0,), (1.0,))


def fourier(market, name, *parameters):
    """The derivative in none, one or two of them, in float64. One program serves them all."""
    every = (*parameter_names(market.model), "time")
    directions = [{key: float(key == own) for key in every} for own in (*parameters, "", "")[:2]]
    with jax.enable_x64(True):
        found = _fourier(market.model, market.maturity, market.strikes(), name, *directions)
    return np.asarray(found[len(parameters) // 2][bool(parameters)])


def plain_payoffs(key, market, **shifts):
    model, maturity = (
        as_arrays(moved(market.model, **shifts)),
        market.maturity - shifts.get("time", 0),
    )
    gap = np.asarray(hj.simulate(key, model, [maturity], PATHS).spot, float) - market.strikes()
    discount = market._replace(model=model, maturity=maturity).discount()
    payoffs = {"call": np.maximum(gap, 0), "put": np.maximum(-gap, 0), "digital": gap > 0}
    return {name: discount * x for name, x in payoffs.items()}


def plain_errors(key, market, *parameters):
    """Of the plain payoffs, or of their central differences at one key."""
    samples = plain_payoffs(key, market)
    for name in parameters:
        bump = scale_of(market, name) / 20
        up, down = (plain_payoffs(key, market, **{name: x}) for x in (bump, -bump))
        samples = {product: (up[product] - down[product]) / (2 * bump) for product in up}
    return {product: x.std(axis=0) / np.sqrt(PATHS) for product, x in samples.items()}


def scale_of(market, name):
    deviation, model = min(market.deviation(), 1), market.model
    scales = dict.fromkeys(("rate", "dividend"), deviation / market.maturity)
    scales["spot"] = model.spot * deviation
    scales["time"] = min([market.maturity, *(10 * x.ends[0] for x in curves(model).values())])
    return scales[name] if name in scales else float(room_of(model, name))


def disagreements(number, market, name, parameters, estimate, label=""):
    miss = abs(estimate.value - fourier(market, name, *parameters))
    return faults(number, f"{label or name} in {parameters}", miss, ERRORS * estimate.stderr)


@sweep
def test_greeks_are_right_and_no_noisier_than_bumps_in_any_units(kind, precision):
    def greeks(key, market):
        book = vanillas(market.maturity, market.strikes())
        found = hj.greeks(key, market.model, list(book.values()), PATHS)
        return dict(zip(book, as_arrays(found), strict=True))

    broken = []
    for number, (key, market) in enumerate(cases(100, kind)):
        found, above = greeks(key, market), (plain_payoffs(key, market)["digital"] > 0).sum(axis=0)
        common = np.minimum(above, PATHS - above) >= FEWEST_PAYING
        for field, parameters in fields_of(market.model).items():
            plain = plain_errors(key, market, *parameters) if len(parameters) < 2 else {}
            for name, own in found.items():
                estimate = getattr(own, field)
                broken += disagreements(number, market, name, parameters, estimate)
                if plain:
                    allowed = (3 if parameters else 1.5) * plain[name][common]
                    broken += faults(
                        number, f"error of {name} {field}", estimate.stderr[common], allowed
                    )
        if precision == "float64":
            other = greeks(key, in_other_units(market, 1000, 252))["put"]
            for field, factor in {"d_spot": 1, "d2_spot": 1e-3, "time_decay": 1000 / 252}.items():
                value, stderr = getattr(found["put"], field)
                change = abs(getattr(other, field).value / factor - value)
                broken += faults(
                    number, f"units of {field}", change, 1e-3 * stderr + 1e-10 * abs(value)
                )
    assert not broken, "\n".join(broken)


@sweep
def test_second_derivatives(kind, precision):
    broken = []
    for number, (key, market) in enumerate(cases(50, kind)):
        book = vanillas(market.maturity, market.strikes())
        found = hj.hessian(key, market.model, list(book.values()), 4096, parameters=SECOND)
        for name, own in zip(book, as_arrays(found), strict=True):
            for i, j in itertools.combinations_with_replacement(range(len(SECOND)), 2):
                entry = hj.Estimate(*(x[i, j] for x in own.matrix))
                broken += disagreements(number, market, name, (SECOND[i], SECOND[j]), entry)
    assert not broken, "\n".join(broken)


@sweep
def test_greeks_of_products_on_a_time_grid_that_are_worth_a_european(kind, precision):
    @jax.jit
    def greeks(key, model, maturity, strikes):
        terms = {"strike": strikes, "kind": "put"}
        far = hj.Barrier(
            dates=maturity[None], upper=1e9 * model.spot, monitoring="continuous", **terms
        )
        return hj.greeks(key, model, [hj.American(maturity=maturity, **terms), far], 2048)

    broken = []
    for number, (key, market) in enumerate(cases(25, kind, longest=3)):
        # Then a put is never exercised early, even once the Greeks have moved the rates.
        rates = {
            "rate": shifted(market.model.rate, -0.16),
            "dividend": shifted(market.model.dividend, 0.04),
        }
        market = market._replace(model=as_arrays(dataclasses.replace(market.model, **rates)))
        found = as_arrays(greeks(key, market.model, market.maturity, market.strikes()))
        for label, own in zip(("American", "barrier"), found, strict=True):
            for field, parameters in fields_of(market.model).items():
                broken += disagreements(
                    number, market, "put", parameters, getattr(own, field), label
                )
    assert not broken, "\n".join(broken)
