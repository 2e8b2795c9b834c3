"""Ordinary sizes are read, and larger ones are refused before their rows are parsed."""

import gzip
import io
import json
import tracemalloc
import zipfile

import pandas as pd
import pytest

import hestonjax as hj
from hestonjax.io.chains import reading
from tests.io.market import OPTIONS, STACKED, assert_market, table, workbook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_whole_day_of_a_large_chain(read):
    header = "T,K,type,bid,ask," + ",".join(f"greek {at}" for at in range(30))
    rows = [[o.years, o.strike, o.word, o.bid, o.ask, *[0.123456789] * 30] for o in OPTIONS]
    text = table(header, rows * 560)
    assert len(text) > 10**7
    assert_market(read(text, screen=False), 30_240)


@pytest.mark.parametrize(("reader", "megabytes"), [(hj.read_quotes, 250), (hj.read_prices, 1000)])
def test_a_large_file_is_refused_by_its_size(tmp_path, reader, megabytes):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(megabytes * 10**6 + 1)
    with pytest.raises(ValueError, match=f"larger than the limit of {megabytes:,} MB"):
        reader(tmp_path / "large.csv")
    with pytest.raises(ValueError, match=r"cannot read .*absent\.csv"):
        reader(tmp_path / "absent.csv")


def test_limits_hold_for_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_MEGABYTES", 1)
    padded = io.BytesIO(workbook({}))
    with zipfile.ZipFile(padded, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 10**6)
    for content in (gzip.compress(b"0" * (10**6 + 1)), padded.getvalue()):
        with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MB"):
            read(content)
    with pytest.raises(ValueError, match="damaged gzip"):
        read(gzip.compress(STACKED.encode())[:-20])


def test_limits_of_lines_columns_and_cells(read, monkeypatch):
    header, row = STACKED.split("\n")[:2]
    with pytest.raises(ValueError, match="limit of 500,000 lines"):
        read(STACKED + "\n" * 500_000 + row)
    with pytest.raises(ValueError, match="limit of 1,000 columns"):
        read(f"{header}{',x' * 1000}\n{row}")
    with pytest.raises(ValueError, match="limit of 62,500,000 cells"):
        read(f"{header}{',x' * 900}\n{row}" + "\n" * 100_000 + row)
    monkeypatch.setattr(reading, "MAX_LINES", 50)
    pd.read_csv(io.StringIO(STACKED)).to_parquet(parquet := io.BytesIO())
    for content in (workbook({"far": [[]] * 50 + [[1]]}), parquet.getvalue()):
        with pytest.raises(ValueError, match="limit of 50 lines"):
            read(content)


SPARSE = [{f"field {at}": 1} for at in range(5000)]
RAGGED = [[1]] * 5000 + [[1] * 5000]


@pytest.mark.parametrize(
    "content",
    [
        SPARSE,
        RAGGED,
        [{"inner": record} for record in SPARSE],
        dict(enumerate(SPARSE)),
        {f"field {at}": {at: 1} for at in range(5000)},
        {"columns": ["strike"], "data": RAGGED},
        {"rows": [{"strike": 1}] * 5000, **{f"field {at}": 1 for at in range(5000)}},
    ],
    ids=["records", "lists", "nested", "by row", "by column", "split", "around"],
)
def test_a_small_file_of_sparse_records_makes_no_vast_frame(read, content):
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit of 1,000 columns"):
        read(json.dumps(content))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8
