"""Greeks and second derivatives agree with Fourier's, and their errors are not too wide."""

import dataclasses
import itertools
from operator import itemgetter

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.models.bates import JUMP_PARAMETERS
from hestonjax.models.parameters import curves, parameter_names, room_of, shifted
from tests.sweeps.sweeping import (
    ERRORS,
    as_arrays,
    cases,
    faults,
    in_other_units,
    short_sweep,
)

PATHS = 16_000
# A plain estimate's own error is unknown where fewer paths count in it.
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


@jax.jit
def _fourier(model, maturity, strikes, shifts):
    def prices(shifts):
        book = vanillas(maturity - shifts["time"], strikes)
        return {name: hj.fourier_price(moved(model, **shifts), x) for name, x in book.items()}

    return jax.lax.map(prices, shifts)


def fourier(market, *parameters):
    """For each product, the derivative in none, one or two of them, with its own error.

    These are differences of two widths in float64. Autodiff takes minutes to compile.
    """
    corners = np.array(list(itertools.product((1, -1), repeat=2)))
    shifts = {name: np.zeros((2, 4)) for name in (*parameter_names(market.model), "time")}
    weights = np.full((2, 4), 1 / 4)
    for signs, name in zip(corners.T, parameters, strict=False):
        steps = np.outer([1, 2], signs) * scale_of(market, name) / 1000
        shifts[name], weights = shifts[name] + steps, weights / steps
    with jax.enable_x64(True):
        flat = jax.tree.map(np.ravel, shifts)
        found = as_arrays(_fourier(market.model, market.maturity, market.strikes(), flat))

    def extrapolated(prices):
        terms = weights[..., None] * prices.reshape(2, 4, -1)
        near, far = terms.sum(axis=1)
        return hj.Estimate(near + (near - far) / 3, abs(near - far) / 3 + 1e-14 * abs(terms).max())

    return jax.tree.map(extrapolated, found)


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
    """Of the plain payoffs, or of their central differences at one key. Unknown ones are inf."""
    samples = {} if parameters else plain_payoffs(key, market)
    for name in parameters:
        bump = scale_of(market, name) / 20
        up, down = (plain_payoffs(key, market, **{name: x}) for x in (bump, -bump))
        samples = {product: (up[product] - down[product]) / (2 * bump) for product in up}
    errors = {
        product: np.where((x != 0).sum(axis=0) < FEWEST_PAYING, np.inf, x.std(axis=0) / PATHS**0.5)
        for product, x in samples.items()
    }
    if not parameters:
        return errors
    # A bump of the intensity changes a tenth of the jumps.
    if PATHS * market.maturity * getattr(market.model, "intensity", np.inf) < 10 * FEWEST_PAYING:
        return {}
    # An option's Greeks blend those of the call and the put, in the shares that suit its price.
    return errors | dict.fromkeys(("call", "put"), np.maximum(errors["call"], errors["put"]))


def scale_of(market, name):
    deviation, model = min(market.deviation(), 1), market.model
    scales = dict.fromkeys(("rate", "dividend"), deviation / market.maturity)
    scales["spot"] = model.spot * deviation
    scales["time"] = min([market.maturity, *(10 * x.ends[0] for x in curves(model).values())])
    return scales[name] if name in scales else float(room_of(model, name))


def disagreements(number, label, estimate, truth):
    miss = abs(estimate.value - truth.value)
    return faults(number, label, miss, ERRORS * estimate.stderr + truth.stderr)


@pytest.mark.exhaustive
@short_sweep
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
            for name, truth in fourier(market, *parameters).items():
                estimate = getattr(found[name], field)
                broken += disagreements(number, f"{name} {field}", estimate, truth)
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


@pytest.mark.exhaustive
@short_sweep
def test_second_derivatives(kind, precision):
    broken = []
    for number, (key, market) in enumerate(cases(50, kind)):
        book = vanillas(market.maturity, market.strikes())
        found = hj.hessian(key, market.model, list(book.values()), 4096, parameters=SECOND)
        for i, j in itertools.combinations_with_replacement(range(len(SECOND)), 2):
            truth = fourier(market, SECOND[i], SECOND[j])
            for name, own in zip(book, as_arrays(found), strict=True):
                entry = hj.Estimate(*(x[i, j] for x in own.matrix))
                label = f"{name} in {SECOND[i]} and {SECOND[j]}"
                broken += disagreements(number, label, entry, truth[name])
    assert not broken, "\n".join(broken)


@pytest.mark.exhaustive
@short_sweep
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
        for field, parameters in fields_of(market.model).items():
            truth = fourier(market, *parameters)["put"]
            for name, own in zip(("American", "barrier"), found, strict=True):
                broken += disagreements(number, f"{name} {field}", getattr(own, field), truth)
    assert not broken, "\n".join(broken)


def paths_on_the_thinner_side(market):
    """Of each strike: among the paths with no jump, and among the others."""
    model, above = market.model, fourier(market)["digital"].value / market.discount()
    if not isinstance(model, hj.Bates):
        return (PATHS * np.minimum(above, 1 - above),) * 2
    drag = model.intensity * np.expm1(model.jump_mean + model.jump_std**2 / 2)
    # The strikes follow the forward and the deviation, so they are scored again.
    calm = market._replace(model=as_arrays(moved(model, intensity=-model.intensity, dividend=drag)))
    calm = calm._replace(scores=np.log(market.strikes() / calm.forward()) / calm.deviation())
    share = np.exp(-model.intensity * market.maturity)
    calm_above = share * fourier(calm)["digital"].value / market.discount()
    sides = (calm_above, share), (above - calm_above, 1 - share)
    return tuple(PATHS * np.minimum(part, whole - part) for part, whole in sides)


@pytest.mark.exhaustive
@short_sweep
def test_greeks_of_a_users_own_digital(kind, precision):
    """Nothing smooths it, so each Greek needs paths of its own kind on both sides of the strike."""

    def above(path, strikes):
        return path.spot[-1] > strikes

    broken, compared = [], 0
    for number, (key, market) in enumerate(cases(100, kind)):
        own = hj.PathPayoff(above, [market.maturity], market.strikes())
        # Its derivative in sigma has heavy tails, which so few paths would not show.
        found = as_arrays(hj.greeks(key, market.model, own, 8 * PATHS))
        calm, jumping = paths_on_the_thinner_side(market)
        for field, parameters in fields_of(market.model).items():
            common = (jumping if set(parameters) & set(JUMP_PARAMETERS) else calm) >= FEWEST_PAYING
            both = getattr(found, field), fourier(market, *parameters)["digital"]
            broken += disagreements(number, field, *jax.tree.map(itemgetter(common), both))
            compared += common.sum()
    assert not broken, "\n".join(broken)
    assert compared > 3000
