"""The time and memory of reading large files, beside pandas' for the same file.

python -m benchmarks.reading

Each figure comes from a process of its own, on one core, after it has read a small file. Quotes
are timed until they are numbers in years and money, and then with their forwards, volatilities and
screen.
"""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hestonjax as hj
from benchmarks.harness import best_time, peak_mebibytes, print_table, use_one_core
from hestonjax.io.chains import reading


def bars(count: int) -> pd.DataFrame:
    days = pd.bdate_range("2015-01-05", periods=count // 390 + 1).to_numpy()
    times = (days[:, None] + np.arange(571, 961) * np.timedelta64(1, "m")).ravel()[:count]
    random = np.random.default_rng(0)
    close = 4000 * np.exp(np.cumsum(random.normal(0, 5e-4, count)))
    fields = {"Open": close - 0.1, "High": close + 0.5, "Low": close - 0.5, "Close": close}
    return (
        pd.DataFrame(fields, pd.Index(times, name="Date"))
        .round(2)
        .assign(Volume=random.integers(1, 9999, count))
    )


def write_prices(folder: Path, count: int) -> Iterator[tuple[str, Path]]:
    frame = bars(count)
    frame.to_csv(path := folder / f"iso{count}.csv")
    yield "ISO times", path
    frame.set_axis(frame.index.astype("M8[ms]").astype(int)).to_csv(
        path := folder / f"unix{count}.csv", header=False
    )
    yield "Unix times, no header", path
    both = pd.MultiIndex.from_arrays([frame.index.strftime(x) for x in ("%Y.%m.%d", "%H:%M")])
    frame.set_axis(both).to_csv(path := folder / f"apart{count}.csv", header=False)
    yield "the date and the time apart", path
    frame.to_csv(path := folder / f"local{count}.csv", date_format="%m/%d/%Y %H:%M")
    yield "month first", path


def write_quotes(folder: Path, count: int) -> Iterator[tuple[str, Path]]:
    days = np.arange(1, 51).repeat(count // 50) * 14
    years, sign = days / 365, np.resize([1, -1], count)
    scores = np.resize(np.linspace(-2, 2, count // 100).repeat(2), count)
    strike = np.round(4000 * np.exp(0.2 * scores * years**0.5), 2)
    upper = (np.log(4000 / strike) + 0.05 * years) / (0.2 * years**0.5)
    cash = strike * np.exp(-0.03 * years) * ndtr(sign * (upper - 0.2 * years**0.5))
    price, kind = sign * (4000 * ndtr(sign * upper) - cash), np.where(sign > 0, "C", "P")
    expiry = pd.Timestamp("2025-01-03") + pd.to_timedelta(days, "D")
    frame = pd.DataFrame({"date": "2025-01-03", "expiry": expiry, "strike": strike, "type": kind})
    frame = frame.assign(bid=price - 0.1, ask=price + 0.1, spot=4000.0).round({"bid": 2, "ask": 2})
    frame.to_csv(path := folder / f"narrow{count}.csv", index=False)
    yield "7 columns", path
    symbol = (
        "SPXW"
        + expiry.strftime("%y%m%d")
        + kind
        + pd.Index(np.round(1000 * strike)).map("{:08.0f}".format)
    )
    others = np.random.default_rng(0).random((27, count)).round(4)
    frame = frame.assign(symbol=symbol, **{f"greek {at}": x for at, x in enumerate(others)})
    frame.to_csv(path := folder / f"wide{count}.csv", index=False)
    yield "35 columns, with symbols", path


def before_the_screen(path: Path) -> None:
    with mock.patch.object(reading, "with_exercise", side_effect=StopIteration):
        try:
            hj.read_quotes(path)
        except StopIteration:
            return


def measured(read: Callable[[Path], object], small: Path, large: Path) -> tuple[float, float]:
    """The rise of the peak in MiB, and seconds."""
    warnings.simplefilter("ignore")
    read(small)
    before = peak_mebibytes()
    read(large)
    return peak_mebibytes() - before, best_time(lambda: read(large), 3)


def rows(write: Callable, count: int, readers: list[Callable]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        for (_, small), (layout, large) in zip(
            *(write(Path(name), x) for x in (2000, count)), strict=True
        ):
            with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
                theirs, *ours = (
                    np.array(pool.apply(measured, (x, small, large)))
                    for x in (pd.read_csv, *readers)
                )
            ratios = (f"{x:.1f}" for own in ours for x in (own / theirs)[::-1])
            yield [layout, f"{theirs[1]:.2f}", f"{theirs[0]:.0f}", *ratios]


if __name__ == "__main__":
    use_one_core()
    header = ["layout", "pandas, s", "its MiB", "our time over that", "our memory"]
    print_table("A million prices", header, rows(write_prices, 10**6, [hj.read_prices]))
    readers = [before_the_screen, hj.read_quotes]
    header += ["whole time", "whole memory"]
    print_table("200,000 quotes", header, rows(write_quotes, 200_000, readers))
