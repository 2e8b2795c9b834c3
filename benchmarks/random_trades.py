"""Random trades that jump, written as ``Cashflows``, and their derivatives by bumps."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hestonjax as hj
from benchmarks.markets import Market, basket_of, markets, with_cash_dividends, with_leverage
from hestonjax.models.parameters import assets_of, parameter_names, room_of, shifted, values_of

N_DATES = 12
KINDS = ("plain", "pieces and jumps", "dividends", "leverage", "basket")
# A bump moves the last log spot by this share of its deviation, as a root mean square. It moves the
# last volatility by no more either, if the trade reads that.
BUMP = 0.05
_MOST_OF_THE_ROOM, _FEWEST_JUMPS = 0.2, 500


def _level(fixing: Any) -> Any:
    return getattr(fixing, "level", fixing.spot)


def knock_out(is_alive, fixing, terms):
    """An accumulator: until its knock-out it buys at the strike, and twice as much below it."""
    is_alive &= _level(fixing) < terms["upper"]
    gain = _level(fixing) / terms["strike"] - 1
    return is_alive, is_alive * jnp.where(gain > 0, gain, 2 * gain)


def target(total, fixing, terms):
    """A target redemption forward on a fall. The gain that reaches the target is paid in full."""
    gain = 1 - _level(fixing) / terms["strike"]
    payment = jnp.where(gain > 0, gain, jnp.maximum(2 * gain, -1))
    return total + jnp.maximum(gain, 0), jnp.where(total < terms["target"], payment, 0)


def memory(state, fixing, terms):
    """A phoenix note: missed coupons are paid later, and it is called above the upper level."""
    (is_alive, owed), level = state, _level(fixing)
    pays, is_called = level > terms["lower"], level > terms["upper"]
    at_the_end = jnp.where(pays, 1, level / terms["strike"]) * (fixing.index == N_DATES - 1)
    payment = pays * (owed + 1) * terms["target"] / 20 + jnp.where(is_called, 1, at_the_end)
    return (is_alive & ~is_called, jnp.where(pays, 0, owed + 1)), is_alive * payment


def range_accrual(state, fixing, terms):
    """It accrues while the variance is low, too."""
    is_inside = (_level(fixing) > terms["lower"]) & (_level(fixing) < terms["upper"])
    return state, is_inside & (jnp.ravel(fixing.variance)[0] < terms["variance"])


def cliquet(last, fixing, terms):
    """A capped return, with a bonus for one above the cap."""
    gain, cap = _level(fixing) / jnp.maximum(last, terms["lower"] / 100) - 1, terms["target"] / 10
    return _level(fixing), jnp.clip(gain, -cap, cap) + cap * (gain > cap)


RULES = knock_out, target, memory, range_accrual, cliquet


class Case(NamedTuple):
    model: Any
    trades: list[hj.Cashflows]
    deviation: float


def cases(count: int, kind: str) -> Iterator[Case]:
    is_rich = kind == "pieces and jumps"
    found = markets(count + 1, seed=36, pieces=is_rich, jumps=is_rich)
    for seed, market in enumerate(found[:count]):
        change = {"dividends": with_cash_dividends, "leverage": with_leverage}.get(kind)
        market = change(market, seed) if change else market
        model = (
            basket_of(found[seed : seed + 2], seed, "worst") if kind == "basket" else market.model
        )
        deviation = max(
            x.deviation(market.maturity) for x in found[seed : seed + 1 + (kind == "basket")]
        )
        yield _with_trades(model, market, min(deviation, 1), np.random.default_rng([seed, 36]))


def _with_trades(model: Any, market: Market, deviation: float, draw: np.random.Generator) -> Case:
    spot = float(model.spot)
    centre = spot * (market.forward() / market.model.spot) ** 0.5
    terms = {
        name: centre * np.exp(deviation * draw.uniform(*ends))
        for name, ends in {
            "lower": (-1.5, -0.3),
            "strike": (-0.3, 0.2),
            "upper": (0.5, 1.5),
        }.items()
    }
    terms["target"] = deviation * draw.uniform(1, 3)
    terms["variance"] = market.model.v0 * draw.uniform(0.7, 2)
    # The offset keeps the dates off the whole days on which dividends fall.
    dates = market.maturity * (np.arange(1, N_DATES + 1) + 0.137) / (N_DATES + 0.137)
    starts = True, 0.0, (True, 0.0), None, spot
    pairs = zip(RULES, starts, strict=True)
    return Case(model, [hj.Cashflows(rule, dates, x, terms) for rule, x in pairs], deviation)


def first_asset(model: Any) -> hj.Heston:
    return model.assets[0] if isinstance(model, hj.Basket) else model


def _names_of(case: Case, n_paths: int) -> list[str]:
    """What is bumped. A basket's are those of its first asset. A bump of the jumps' parameters has
    no known error of its own unless it changes some dozens of jumps."""
    model = first_asset(case.model)
    jumps = getattr(model, "intensity", 0) * case.trades[0].dates[-1] * n_paths
    return [*parameter_names(model if jumps > _FEWEST_JUMPS else hj.Heston), "time"]


def _moved(model: Any, name: str, by: float) -> Any:
    if isinstance(model, hj.Basket):
        is_shared = name in ("rate", "time")
        assets = [_moved(x, name, by * (is_shared or not at)) for at, x in enumerate(model.assets)]
        return dataclasses.replace(model, assets=assets)
    if name != "time":
        return dataclasses.replace(model, **{name: shifted(getattr(model, name), by)})
    older = {}
    for field, x in vars(model).items():
        if isinstance(x, hj.Piecewise):
            older[field] = dataclasses.replace(x, ends=x.ends - by)
        elif isinstance(x, hj.Dividends | hj.Leverage):
            older[field] = dataclasses.replace(x, times=np.where(x.times > 0, x.times - by, 0))
    return dataclasses.replace(model, **older)


@jax.jit
def _worths(trades: list[hj.Cashflows], paths: Any, discounts: Any) -> Any:
    """By trade and path, with no estimator in between."""
    record = hj.BasketFixing if isinstance(paths, hj.BasketPaths) else hj.Fixing

    def of_one(trade: hj.Cashflows, fields: dict) -> Any:
        state, total = trade.start, 0.0
        for at in range(N_DATES):
            fixing = record(index=at, time=paths.times[at], **{n: x[at] for n, x in fields.items()})
            state, payment = trade.rule(state, fixing, trade.params)
            total += discounts[at] * payment
        return total

    fields = {name: x for name, x in paths._asdict().items() if name != "times"}
    return jnp.stack([jax.vmap(functools.partial(of_one, x))(fields) for x in trades])


def by_bumps(key: Any, case: Case, name: str, n_paths: int) -> hj.Estimate:
    """Central differences on common paths, by trade. ``SmoothInversion`` makes them quietest."""

    def run(by: float) -> tuple[np.ndarray, np.ndarray]:
        model, dates = _moved(case.model, name, by), case.trades[0].dates - by * (name == "time")
        paths = hj.simulate(key, model, dates, n_paths, hj.SmoothInversion())
        discounts = np.array([Market(first_asset(model), x, None).discount() for x in dates])
        spot, variance = (
            np.asarray(x, float)[:, -1].reshape(n_paths, -1)[:, 0] for x in paths[-3:-1]
        )
        ends = np.stack([np.log(spot + 1e-300), np.sqrt(variance)])
        return np.asarray(_worths(case.trades, paths, discounts), float), ends

    widest, model = _MOST_OF_THE_ROOM * _room(case, name), first_asset(case.model)
    (_, up), (_, down) = run(widest / 10), run(-widest / 10)
    # The paths with no jump have the narrowest law, and so set the bias.
    calm = hj.Heston(**{x: getattr(model, x) for x in parameter_names(hj.Heston)})
    deviation = min(Market(calm, case.trades[0].dates[-1], None).deviation(), 1)
    moves = np.sqrt(np.mean(np.clip(up - down, -1, 1) ** 2, axis=1)) / [deviation, up[1].std()]
    speeds = np.maximum.accumulate(moves / (widest / 5) + 1e-300)
    for_the_spot, for_both = np.minimum(widest, BUMP / speeds)
    bumps = [for_both if rule is range_accrual else for_the_spot for rule in RULES]
    slopes = {x: (run(x)[0] - run(-x)[0]) / (2 * x) for x in set(bumps)}
    samples = np.stack([slopes[x][at] for at, x in enumerate(bumps)])
    return hj.Estimate(samples.mean(axis=1), samples.std(axis=1) / np.sqrt(n_paths))


def _room(case: Case, name: str) -> float:
    model, dates = first_asset(case.model), case.trades[0].dates
    if name == "time":
        times = (getattr(x, "ends", getattr(x, "times", dates)) for x in vars(model).values())
        return min(x[x > 0].min() for x in times)
    rooms = dict.fromkeys(("rate", "dividend"), case.deviation / dates[-1])
    return rooms[name] if name in rooms else float(room_of(model, name))


class Comparison(NamedTuple):
    """Of one derivative, by trade: the distance from the bump's in standard errors, and our error
    over the bump's. ``feller`` is the least 2 kappa theta / sigma^2 of the market."""

    label: str
    feller: float
    miss: np.ndarray
    ratio: np.ndarray


def comparisons(count: int, kind: str, n_paths: int = 2**15) -> Iterator[Comparison]:
    for number, case in enumerate(cases(count, kind)):
        found = hj.greeks(jax.random.key(number), case.model, case.trades, n_paths)
        feller = min(
            2 * x.kappa * np.min(values_of(x.theta)) / np.max(values_of(x.sigma)) ** 2
            for x in assets_of(case.model)
        )
        for name in _names_of(case, n_paths):
            field = "time_decay" if name == "time" else f"d_{name}"
            value, stderr = np.array([[np.ravel(x)[0] for x in getattr(g, field)] for g in found]).T
            bumped = by_bumps(jax.random.key(1000 + number), case, name, n_paths)
            miss = abs(value - bumped.value) / (np.hypot(stderr, bumped.stderr) + 1e-30)
            # A bump that moves no path across a jump has no error to compare with.
            ratio = stderr / np.where(bumped.stderr > 0, bumped.stderr, np.inf)
            yield Comparison(f"market {number}, {field}", feller, miss, ratio)
