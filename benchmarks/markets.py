"""Random markets, from FX at 5% volatility to crypto at 150%, for every sweep to share.

All markets of one kind have the same structure, so a sweep compiles once. They hold Python and
NumPy numbers, and so serve in either precision.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

import hestonjax as hj

DAY = 1 / 365
KINDS = {
    "plain": {},
    "pieces": {"pieces": True},
    "jumps": {"jumps": True},
    "pieces and jumps": {"pieces": True, "jumps": True},
}
_PIECES = 3


class Market(NamedTuple):
    """``scores`` are five distances from the forward, in rising order and within 3 deviations."""

    model: hj.Heston
    maturity: float
    scores: np.ndarray

    def forward(self, time: float | None = None) -> float:
        time = self.maturity if time is None else time
        carry = integral(self.model.rate, time) - integral(self.model.dividend, time)
        return self.model.spot * float(np.exp(carry))

    def discount(self, time: float | None = None) -> float:
        return float(np.exp(-integral(self.model.rate, self.maturity if time is None else time)))

    def deviation(self, time: float | None = None) -> float:
        """About that of the log return, with any jumps."""
        model, time = self.model, self.maturity if time is None else time
        theta, reversion = integral(model.theta, time) / time, integral(model.kappa, time)
        variance = theta + (model.v0 - theta) * -np.expm1(-reversion) / reversion
        if isinstance(model, hj.Bates):
            variance += model.intensity * (model.jump_mean**2 + model.jump_std**2)
        return float(np.sqrt(variance * time))

    def strikes(self, scores: np.ndarray | None = None, time: float | None = None) -> np.ndarray:
        scores = self.scores if scores is None else np.asarray(scores)
        return self.forward(time) * np.exp(scores * self.deviation(time))


def markets(
    count: int,
    seed: int = 0,
    *,
    pieces: bool = False,
    jumps: bool = False,
    shortest: float = DAY,
    longest: float = 10.0,
) -> list[Market]:
    """A longer list starts with the shorter one. Maturities are whole days."""
    generators = (np.random.default_rng([seed, pieces, jumps, n]) for n in range(count))
    return [_market(generator, pieces, jumps, shortest, longest) for generator in generators]


def with_cash_dividends(market: Market, seed: int) -> Market:
    """Four, on whole days if there are enough. Together they are 0.5% to 30% of the spot."""
    generator, days = np.random.default_rng([seed, 4]), round(market.maturity / DAY)
    shares = np.sort(generator.uniform(0.02, 0.98, 4))
    if days > 4:
        shares = np.sort(generator.choice(np.arange(1, days), 4, replace=False)) / days
    total = market.model.spot * log_uniform(generator, 0.005, 0.3)
    amounts = total * generator.dirichlet(np.full(4, 4))
    dividends = hj.Dividends(times=market.maturity * shares, amounts=amounts)
    return market._replace(model=dataclasses.replace(market.model, cash_dividends=dividends))


def with_leverage(market: Market, seed: int) -> Market:
    """Four times, with five knots. The last row is read four times more."""
    generator = np.random.default_rng([seed, 6])
    times = market.maturity * np.array([0, generator.uniform(0.02, 0.3), 0.4, 0.52])
    spots = [market.strikes(np.linspace(-2, 2, 5) + generator.uniform(-0.3, 0.3)) for _ in times]
    values = np.exp(generator.uniform(-0.5, 0.5, (4, 5)))
    leverage = hj.Leverage(times=times, spots=np.array(spots), values=values)
    return market._replace(model=dataclasses.replace(market.model, leverage=leverage))


def with_short_rate(market: Market, seed: int) -> Market:
    """A fifth have a reversion of 0, and some a lower one."""
    generator = np.random.default_rng([seed, 7])
    reversion = generator.choice([0, -0.02, 1, 1, 1]) * log_uniform(generator, 0.01, 1)
    room = np.sqrt(1 - np.max(np.square(getattr(market.model.rho, "values", market.model.rho))))
    short_rate = hj.HullWhite(
        reversion=reversion,
        volatility=log_uniform(generator, 0.003, 0.015),
        correlation=room * generator.uniform(-0.8, 0.8),
    )
    return market._replace(model=dataclasses.replace(market.model, short_rate=short_rate))


def with_quanto(market: Market, seed: int) -> Market:
    generator = np.random.default_rng([seed, 8])
    quanto = hj.Quanto(
        rate=generator.uniform(-0.02, 0.08),
        volatility=log_uniform(generator, 0.05, 0.25),
        correlation=generator.uniform(-0.6, 0.6),
    )
    return market._replace(model=dataclasses.replace(market.model, quanto=quanto))


def with_hurst(market: Market, seed: int) -> Market:
    """From 0.02 to 0.5, and a tenth are at each end."""
    hurst = float(np.clip(np.random.default_rng([seed, 9]).uniform(-0.04, 0.56), 0.02, 0.5))
    cls = hj.RoughBates if isinstance(market.model, hj.Bates) else hj.RoughHeston
    return market._replace(model=cls(**vars(market.model), hurst=hurst))


def basket_of(found: list[Market], seed: int, combine: str = "sum") -> hj.Basket:
    """At the first one's rate, with a random correlation, and weighted by performance."""
    factors = np.random.default_rng([seed, 5]).normal(0.7, 1, (len(found), len(found) + 1))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    assets = [dataclasses.replace(market.model, rate=found[0].model.rate) for market in found]
    weights = [1 / market.model.spot / (len(found) if combine == "sum" else 1) for market in found]
    return hj.Basket(
        assets=assets, correlation=factors @ factors.T, weights=weights, combine=combine
    )


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def integral(parameter: float | hj.Piecewise, time: float) -> float:
    """From time 0."""
    if not isinstance(parameter, hj.Piecewise):
        return parameter * time
    edges = np.minimum([0, *np.asarray(parameter.ends)[:-1], time], time)
    return float(np.diff(edges) @ np.asarray(parameter.values))


def _market(
    generator: np.random.Generator, pieces: bool, jumps: bool, shortest: float, longest: float
) -> Market:
    volatility = log_uniform(generator, 0.05, 1.5)
    maturity = round(log_uniform(generator, shortest, longest) / DAY) * DAY
    draws = {
        "kappa": lambda: log_uniform(generator, 0.3, 10),
        "sigma": lambda: volatility * log_uniform(generator, 0.5, 5),
        "rho": lambda: generator.uniform(-0.95, 0.6),
        "rate": lambda: generator.uniform(-0.03, 0.15),
        "dividend": lambda: generator.uniform(-0.03, 0.15),
    }
    model = hj.Heston(
        spot=log_uniform(generator, 0.01, 1e5),
        v0=volatility**2 * log_uniform(generator, 0.5, 2),
        theta=volatility**2,
        **{name: draw() for name, draw in draws.items()},
    )
    if jumps:
        model = hj.Bates(
            **vars(model),
            intensity=log_uniform(generator, 0.03, 2),
            jump_mean=generator.uniform(-0.9, 0.1),
            jump_std=log_uniform(generator, 0.03, 0.7),
        )
    if pieces:
        draws["theta"] = lambda: volatility**2 * log_uniform(generator, 0.5, 2)
        curves = {
            name: hj.Piecewise(
                ends=maturity * np.sort(generator.uniform(0.02, 1.3, _PIECES)),
                values=np.array([draws[name]() for _ in range(_PIECES)]),
            )
            for name in ("theta", "sigma", "rate", "dividend")
        }
        model = dataclasses.replace(model, **curves)
    return Market(model, maturity, np.linspace(-2.4, 2.4, 5) + generator.uniform(-0.6, 0.6, 5))
