"""The public names. Importing them imports JAX."""

from hestonjax.calibration.fit import Calibration, calibrate
from hestonjax.calibration.leverage.fit import calibrate_leverage
from hestonjax.calibration.leverage.result import LeverageCalibration
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.report import FitReport, fit_report
from hestonjax.calibration.screening import Screen
from hestonjax.history.filtering import FilteredVariance, VarianceBand, filter_variance
from hestonjax.history.fit import HistoryFit, fit_history
from hestonjax.history.likelihood import log_likelihood
from hestonjax.history.matching import matched_basket
from hestonjax.history.record import PriceHistory
from hestonjax.io.books.book_file import TradeBook, read_book
from hestonjax.io.books.curve_file import read_curve
from hestonjax.io.chains.quote_files import read_quotes
from hestonjax.io.dates.schedules import schedule
from hestonjax.io.dates.years import years
from hestonjax.io.files.model_file import load_model, save_model
from hestonjax.io.prices.price_files import read_prices
from hestonjax.models.basket import Basket
from hestonjax.models.bates import Bates
from hestonjax.models.dividends import Dividends
from hestonjax.models.heston import Heston
from hestonjax.models.leverage import Leverage
from hestonjax.models.parameters import Piecewise
from hestonjax.models.quanto import Quanto
from hestonjax.models.rough import RoughBates, RoughHeston
from hestonjax.models.same_forwards import with_cash_dividends, with_rate
from hestonjax.models.short_rate import HullWhite
from hestonjax.models.square_root import SquareRoot
from hestonjax.portfolio.buckets import VegaBuckets, vega_buckets
from hestonjax.portfolio.explain import Explanation, explain
from hestonjax.portfolio.exposure import exposure
from hestonjax.portfolio.ladder import ladder
from hestonjax.portfolio.profile import Exposure
from hestonjax.portfolio.quote_vega import quote_vega
from hestonjax.portfolio.risk import risk
from hestonjax.portfolio.trades import ByTrade, Trade
from hestonjax.pricing.bounds import Bounds, bounds
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.fourier import fourier_price
from hestonjax.pricing.greek_records import BasketGreeks, BatesGreeks, Greeks
from hestonjax.pricing.greeks import greeks
from hestonjax.pricing.hessian import Hessian, hessian
from hestonjax.pricing.implied_volatility import implied_volatility
from hestonjax.pricing.monte_carlo import price
from hestonjax.products.asian import Asian
from hestonjax.products.autocallable import Autocallable
from hestonjax.products.barrier import Barrier, DoubleNoTouch
from hestonjax.products.cancellable import Cancellable
from hestonjax.products.cashflows import Cashflows
from hestonjax.products.early_exercise import American, Bermudan
from hestonjax.products.european import Digital, European, ForwardStart
from hestonjax.products.fixings import (
    BasketFixing,
    BasketPaths,
    BasketRatePaths,
    Fixing,
    Paths,
    RatePaths,
)
from hestonjax.products.notes import Accumulator, TargetRedemptionForward
from hestonjax.products.path_payoff import PathPayoff
from hestonjax.products.variance import VarianceOption, VarianceSwap
from hestonjax.products.vix import VixFuture, VixOption
from hestonjax.schemes.full_truncation_euler import FullTruncationEuler
from hestonjax.schemes.gamma_expansion import GammaExpansion
from hestonjax.schemes.quadratic_exponential import QuadraticExponential
from hestonjax.schemes.series_inversion import SeriesInversion
from hestonjax.schemes.smooth_inversion import SmoothInversion
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation.bridge import sample_integrated_variance
from hestonjax.simulation.single_step import step
from hestonjax.simulation.square_root import (
    SquareRootPaths,
    log_likelihood_ratio,
    simulate_square_root,
)
from hestonjax.simulation.state import State
from hestonjax.simulation.whole_paths import simulate
from hestonjax.support.records import publish

__all__ = [
    "Accumulator",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "BasketFixing",
    "BasketGreeks",
    "BasketPaths",
    "BasketRatePaths",
    "Bates",
    "BatesGreeks",
    "Bermudan",
    "Bounds",
    "ByTrade",
    "Calibration",
    "Cancellable",
    "Cashflows",
    "Digital",
    "Dividends",
    "DoubleNoTouch",
    "Estimate",
    "European",
    "Explanation",
    "Exposure",
    "FilteredVariance",
    "FitReport",
    "Fixing",
    "ForwardStart",
    "FullTruncationEuler",
    "GammaExpansion",
    "Greeks",
    "Hessian",
    "Heston",
    "HistoryFit",
    "HullWhite",
    "Leverage",
    "LeverageCalibration",
    "PathPayoff",
    "Paths",
    "Piecewise",
    "PriceHistory",
    "QuadraticExponential",
    "Quanto",
    "Quotes",
    "RatePaths",
    "RoughBates",
    "RoughHeston",
    "Screen",
    "SeriesInversion",
    "SmoothInversion",
    "SquareRoot",
    "SquareRootPaths",
    "State",
    "TargetRedemptionForward",
    "TiltedInversion",
    "Trade",
    "TradeBook",
    "VarianceBand",
    "VarianceOption",
    "VarianceSwap",
    "VegaBuckets",
    "VixFuture",
    "VixOption",
    "bounds",
    "calibrate",
    "calibrate_leverage",
    "explain",
    "exposure",
    "filter_variance",
    "fit_history",
    "fit_report",
    "fourier_price",
    "greeks",
    "hessian",
    "implied_volatility",
    "ladder",
    "load_model",
    "log_likelihood",
    "log_likelihood_ratio",
    "matched_basket",
    "price",
    "quote_vega",
    "read_book",
    "read_curve",
    "read_prices",
    "read_quotes",
    "risk",
    "sample_integrated_variance",
    "save_model",
    "schedule",
    "simulate",
    "simulate_square_root",
    "step",
    "vega_buckets",
    "with_cash_dividends",
    "with_rate",
    "years",
]

for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        publish(_public)
