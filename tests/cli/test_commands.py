import json
import re
import signal
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.cli import choices, main, names, products, runtime
from hestonjax.cli.parser import build_parser
from hestonjax.execution import compiling
from hestonjax.io.chains import reading
from hestonjax.io.files import path_files
from hestonjax.models.cases import CASES
from hestonjax.models.parameters import parameter_names
from hestonjax.products.product import KINDS
from hestonjax.simulation.samplings import SAMPLINGS
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.io import market
from tests.references import assert_estimate

FLAGS = "--spot 100 --v0 0.010201 --kappa 6.21 --theta 0.019 --sigma 0.61 --rho -7e-1 --rate 0.0319"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        assert main(line.split()) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return command


@pytest.mark.core
def test_price_from_a_case_or_from_flags(run):
    result = json.loads(run("price --case 4 --json"))
    assert result["paths"] == 1_000_000
    assert_estimate((result["value"], result["stderr"]), references.CASE_CALLS[4], 0.003)
    assert result["fourier"] == pytest.approx(references.CASE_CALLS[4], abs=1e-5)
    assert json.loads(run(f"price {FLAGS} --maturity 1 --json")) == result
    assert json.loads(run("price --case 4 --seed 1 --json"))["value"] != result["value"]
    _, header, row = run("price --case 4").splitlines()
    assert header.split() == ["strike", "price", "stderr", "fourier"]
    assert float(row.split()[1]) == pytest.approx(result["value"])


@pytest.mark.slow
def test_greeks_are_printed_for_each_strike(run):
    line = "greeks --case 4 --strike 90 110 --kind put --paths 2e4"
    result = json.loads(run(f"{line} --json"))
    rows = [row.split() for row in run(line).splitlines()[2:]]
    assert len(rows) == 2 * len(hj.Greeks._fields)
    for strike, name, value, _ in rows:
        assert float(value) == pytest.approx(result[name]["value"][strike == "110"])
    assert -1 < result["d_spot"]["value"][1] < result["d_spot"]["value"][0] < 0


@pytest.mark.parametrize(
    ("flags", "product"),
    [
        ("digital --kind put", hj.Digital(strike=100, maturity=1, kind="put")),
        (
            "asian --steps 2 --average geometric",
            hj.Asian(strike=100, fixings=[0.5, 1], average="geometric"),
        ),
        (
            "barrier --dates 1 2 --upper 120 --knock in",
            hj.Barrier(strike=100, dates=[1, 2], upper=120, knock="in"),
        ),
        (
            "double-no-touch --steps 1 --lower 9 --upper 11",
            hj.DoubleNoTouch(lower=9, upper=11, dates=[1]),
        ),
        (
            "forward-start --reset 0.5 --moneyness 1 2",
            hj.ForwardStart(moneyness=[1, 2], reset=0.5, maturity=1),
        ),
        (
            "variance-swap --monitoring continuous",
            hj.VarianceSwap(strike=0, dates=[1], monitoring="continuous"),
        ),
        ("bermudan --steps 2 --kind put", hj.Bermudan(strike=100, dates=[0.5, 1], kind="put")),
        ("american --strike 90", hj.American(strike=90, maturity=1)),
        ("asian --steps 1 --past-fixings 95", hj.Asian(strike=100, fixings=[1], past_fixings=[95])),
        (
            "barrier --lower 80 --monitoring continuous --rebate 2",
            hj.Barrier(strike=100, dates=[1], lower=80, monitoring="continuous", rebate=2),
        ),
        (
            "autocallable --steps 2 --trigger 105 100 --coupon 0.1 --protection 70",
            hj.Autocallable(
                strike=100, dates=[0.5, 1], trigger=[105, 100], coupon=0.1, protection=70
            ),
        ),
        ("variance-option --strike 0.04 --steps 2", hj.VarianceOption(strike=0.04, dates=[0.5, 1])),
        ("vix-future", hj.VixFuture(maturity=1)),
        ("vix-option --strike 20 --kind put", hj.VixOption(strike=20, maturity=1, kind="put")),
    ],
)
def test_flags_reach_every_product(flags, product):
    options = build_parser().parse_args(f"price --case 4 --product {flags}".split())
    built = products.product_from(options, CASES[4].model)
    assert jax.tree.all(jax.tree.map(np.array_equal, built, product))


@pytest.mark.core
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("price", "missing parameters: --spot --v0"),
        ("price --case 5", "invalid choice"),
        ("price --case 1 --rho -2", "rho must be between -1 and 1, got -2"),
        ("price --case 1 --paths 1.5", "must be a whole number"),
        ("price --case 1 --paths 1", "at least 2"),
        ("price --case 1 --seed -1", "--seed must be a whole number from 0"),
        ("price --case 1 --levels 2", "--levels does not apply to --scheme tilted"),
        ("price --case 1 --upper 120", "--upper does not apply to --product european"),
        ("price --case 1 --product asian", "needs --dates"),
        ("price --case 1 --product forward-start", "needs --reset"),
        ("price --case 1 --product autocallable --steps 2", "needs --"),
        ("price --case 1 --intensity 1", "missing parameters: --jump-mean --jump-std"),
        ("calibrate q.csv --pieces kappa", "must look like kappa=0.25,1"),
        ("price --case 1 --scheme SeriesInversion --sigma 1e-5", "work limit"),
        ("price --model missing.json --maturity 1", "missing.json"),
        (f"price {FLAGS}", "give --maturity"),
        ("greeks --case 1 --sigma 0", "no derivative in sigma"),
        ("simulate --case 1", "give --out"),
        ("simulate --case 1 --out paths.txt", "must end in .npz or .csv"),
        ("simulate --case 1 --out nowhere/paths.csv", "does not exist"),
        ("simulate --case 1 --out paths.csv --paths 1e9", "the limit is 8 GiB"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_two(line, message, run, tmp_path):
    (printed,) = run(line, code=2).splitlines()
    assert message in printed
    assert not list(tmp_path.iterdir())


SIMULATE = "simulate --case 4 --steps 3 --paths 500 --first-path 7 --seed 2"


def test_simulate_writes_the_librarys_paths(run, tmp_path):
    run(f"{SIMULATE} --out paths.npz --plot fan.png")
    run(f"{SIMULATE} --out paths.csv")
    expected = hj.simulate(
        jax.random.key(2),
        CASES[4].model,
        np.linspace(0, 1, 4),
        500,
        first_path=7,
        devices=jax.devices(),
    )
    table = np.genfromtxt(tmp_path / "paths.csv", delimiter=",", names=True).reshape(500, 4)
    with np.load(tmp_path / "paths.npz") as stored:
        for name in hj.Paths._fields[1:]:
            assert_equal(stored[name], getattr(expected, name))
            assert_equal(table[name], stored[name])
        assert_equal(table["time"][0], stored["times"])
    assert table["path"][:, 0].tolist() == list(range(7, 507))
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("exists", [False, True])
def test_a_folder_that_cannot_be_written_is_found_before_the_run(
    exists, run, tmp_path, monkeypatch
):
    """A writable file there is no help, since it is replaced and not rewritten."""

    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    if exists:
        (tmp_path / "paths.npz").write_text("old")
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # Modes do not stop root.
    monkeypatch.setattr(hj, "simulate", lambda *_: pytest.fail("it ran"))
    assert "no file can be made in" in run(f"{SIMULATE} --out paths.npz", 2)


def fill_the_disk():
    raise OSError("No space left on device")


@pytest.fixture
def on_interrupt():
    """Sets the handler of SIGINT, which starts out ignored if pytest is in the background."""
    before = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


def test_an_ignored_interrupt_stays_ignored(on_interrupt):
    on_interrupt(signal.SIG_IGN)
    assert runtime.compute(lambda: signal.getsignal(signal.SIGINT) == signal.SIG_IGN)


@pytest.mark.parametrize(
    ("mishap", "code"),
    [
        (fill_the_disk, 1),
        (lambda: signal.raise_signal(signal.SIGINT), 130),
        (lambda: signal.raise_signal(signal.SIGTERM), 130),
    ],
)
def test_a_broken_write_leaves_the_old_file_and_nothing_else(
    mishap, code, run, tmp_path, monkeypatch, on_interrupt
):
    on_interrupt(signal.default_int_handler)

    def write_half(paths, first_path, target, suffix):
        target.write(b"half")
        mishap()

    monkeypatch.setattr(path_files, "write_paths", write_half)
    (tmp_path / "paths.csv").write_text("old")
    run(f"{SIMULATE} --out paths.csv", code)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    compiling.forget_programs()
    assert main(["price", "--case", "4", "--json"]) == 0
    captured = capsys.readouterr()
    assert "compiling" in captured.err.partition("%|")[0] and "%|" in captured.err
    assert json.loads(captured.out)["stderr"] < 0.003


@pytest.mark.core
@pytest.mark.parametrize("line", ["--help", "price --help", "--version", "price --scheme other"])
def test_help_and_bad_flags_need_no_jax(line):
    command = [sys.executable, "-X", "importtime", "-m", "hestonjax", *line.split()]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 2 * ("other" in line)
    assert "hestonjax.cli.parser" in finished.stderr
    assert not re.search(r"\b(jax|numpy)\b", finished.stderr)


def test_the_flags_words_are_the_librarys():
    assert tuple(products.PRODUCTS) == names.PRODUCTS
    assert tuple(names.PARAMETERS) == parameter_names(hj.RoughBates)
    assert (tuple(CASES), KINDS, SAMPLINGS) == (names.CASES, names.KINDS, names.SAMPLINGS)
    for name, option in (
        ("DATE_ORDERS", "date_order"),
        ("DECIMAL_MARKS", "decimal_mark"),
        ("UNITS", "rate_unit"),
        ("EXERCISES", "exercise"),
        ("PRICE_UNITS", "price_unit"),
        ("DELTAS", "delta"),
        ("MATURITY_UNITS", "maturity_unit"),
        ("QUOTES", "use"),
        ("BUTTERFLIES", "butterfly"),
    ):
        assert getattr(names, name) == reading.CHOICES[option]


def test_cash_dividends_go_from_flags_and_files_to_the_paths(run):
    still = "--spot 100 --v0 0 --kappa 1 --theta 0 --sigma 0.3 --rho 0"
    line = "--dates 0.25 0.5 1 --paths 8 --out paths.npz"
    run(f"simulate {still} --cash-dividends 0.75=3 0.5=2 {line}")
    assert_close(np.load("paths.npz")["spot"][0], [100, 98, 95])
    dividends = hj.Dividends(times=[0.5], amounts=[2.0])
    hj.save_model(replace(CASES[4].model, cash_dividends=dividends), "model.json")

    def model(flags):
        return choices.model_from(build_parser().parse_args(f"price {flags}".split()))

    assert model("--model model.json").cash_dividends == dividends
    assert model("--model model.json --cash-dividends") == CASES[4].model
    assert "like 0.25=1.5" in run("price --case 4 --cash-dividends 2", 2)


def test_a_tolerance(run):
    result = json.loads(run("price --case 4 --tolerance 0.01 --sampling pseudo --json"))
    assert_estimate((result["value"], result["stderr"]), references.CASE_CALLS[4], 0.01)
    assert result["stderr"] > 0.008 and result["tolerance"] == 0.01
    assert "above 0" in run("price --case 4 --tolerance 0", 2)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_check_passes_here_and_would_see_a_wrong_price(run, monkeypatch):
    devices = jax.devices

    def without_a_cpu(backend=None):
        assert backend is None, "it asked for another back end"
        return devices()

    monkeypatch.setattr(jax, "devices", without_a_cpu)
    printed = run("check --paths 1e5")
    assert printed.count(" ok\n") == 2 * 11 and printed.count("the same by QE") == 2
    price = hj.price
    monkeypatch.setattr(hj, "price", lambda *x: price(*x)._replace(value=1.01 * price(*x).value))
    assert "wrong number" in run("check --paths 1e5 --float32", 1)


def test_from_quotes_to_a_price(run, tmp_path):
    model = CASES[4].model
    rows = [
        f"{maturity};{strike};{references.european(model, strike, maturity, 'call'):.12f};call"
        for maturity in (0.25, 1, 2)
        for strike in (90, 100, 110)
    ]
    (tmp_path / "quotes.csv").write_text("\n".join(["T;Strike;Price;Type", *rows, "1;80;1;call"]))
    assert "pass --spot" in run("calibrate quotes.csv", code=2)
    line = "calibrate quotes.csv --spot 100 --rate 0.0319"
    assert "9 of 10 quotes, converged" in run(f"{line} --out model.json --plot fit.svg")
    assert hj.load_model(tmp_path / "model.json").kappa == pytest.approx(model.kappa, rel=1e-5)
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    held = json.loads(run(f"{line} --fix kappa=3 --json"))
    assert (held["model"]["kappa"], held["residuals"][-1]) == (3, None)
    result = json.loads(run("price --model model.json --maturity 1 --json"))
    assert_estimate((result["value"], result["stderr"]), references.CASE_CALLS[4], 0.003)
    assert "could not begin" in run(f"{line} --fix v0=0 theta=0 --out failed.json", code=2)
    assert not (tmp_path / "failed.json").exists()


def test_a_chain_is_screened_reported_and_drawn(run, tmp_path):
    rows = ([c.strike, c.days, c.bid, c.ask, p.bid, p.ask] for c, p in market.PAIRS)
    (tmp_path / "chain.csv").write_text(market.table("Basis,DTE,Cb,Ca,Pb,Pa", rows))
    assert "--column 'strike=its heading'" in run("calibrate chain.csv", code=2)
    line = "calibrate chain.csv --column strike=Basis"
    printed = run(f"{line} --plot fit.svg --out model.json")
    assert "27 of 54 quotes" in printed and "27 in the money" in printed
    assert "bid to ask" in (tmp_path / "fit.svg").read_text()
    call = market.Option(400, 4000, "C")
    found = hj.fourier_price(
        hj.load_model("model.json"), hj.European(strike=4000, maturity=call.years)
    )
    assert found == pytest.approx(call.price, rel=0.02)
    report = json.loads(run(f"{line} --min-days 40 --no-out-of-the-money --json"))["report"]
    assert report["left_out"] == {"too near expiry": 18}
    assert report["columns"]["strike"] == "Basis" and "'Basis' (strike)" in printed
    assert "assumed: the forwards come from put-call parity" in printed
    with pytest.warns(UserWarning) as caught:
        choices.quotes_from(build_parser().parse_args(f"{line} --exercise american".split()))
    assert "pass --rate if you know it" in str(caught[0].message)
    assert_close(report["forwards"], market.forward(np.array([126, 400]) / 365), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_flags_of_dividends_and_deltas_reach_the_reader(tmp_path):
    def quotes(text, flags):
        (path := tmp_path / "quotes.csv").write_text(text)
        line = f"calibrate {path} --spot 100 --rate 0.02 {flags}"
        return choices.quotes_from(build_parser().parse_args(line.split()))

    paying = quotes("T,K,IV\n1,100,0.2", "--cash-dividends 0.5=3")
    assert_close(np.exp(-paying.dividend), [1 - 0.03 * np.exp(-0.01)], 1e-12)
    surface, flags = "T,ATM,25D RR,25D BF\n5,0.1,-0.03,0.005", "--dividend 0.05 --delta"
    forward = quotes(surface, f"{flags} forward")
    assert_equal(quotes(surface, f"{flags} spot").strike, forward.strike)
    assert (
        quotes(surface, f"{flags} spot --spot-deltas-until 9").strike.min() > forward.strike.min()
    )
    assert quotes(surface, f"{flags} forward --butterfly broker").implied_vol.max() > 0.1205


@pytest.mark.exhaustive
@pytest.mark.slow
def test_jumps_from_the_fit_to_the_greeks(run, tmp_path):
    jumps = {"intensity": 0.5, "jump_mean": -0.15, "jump_std": 0.1}
    kappa = hj.Piecewise(ends=[0.3, 1.3], values=[4.0, 1.5])
    model = hj.Bates(spot=100.0, v0=0.03, kappa=kappa, theta=0.05, sigma=0.5, rho=-0.6, **jumps)
    maturity, score = (
        x.ravel() for x in np.meshgrid([0.05, 0.2, 0.6, 1.5], np.linspace(-2, 1.5, 7))
    )
    strike = 100 * np.exp(0.2 * score * np.sqrt(maturity))
    calls = hj.fourier_price(model, hj.European(strike=strike, maturity=maturity))
    rows = zip(maturity, strike, np.asarray(calls), strict=True)
    (tmp_path / "quotes.csv").write_text(market.table("T,K,Call Price", rows))
    line = "calibrate quotes.csv --spot 100 --rate 0 --jumps --pieces kappa=0.3 --out model.json"
    assert "kappa[1]" in run(line)
    found = jax.tree.leaves(hj.load_model("model.json"))
    assert_close(np.hstack(found), np.hstack(jax.tree.leaves(model)), atol=1e-5)
    result = json.loads(run("greeks --model model.json --maturity 1 --paths 1e5 --json"))
    call = hj.European(strike=100, maturity=1)
    up, down = (hj.fourier_price(replace(model, intensity=x), call) for x in (0.51, 0.49))
    assert_estimate(result["d_intensity"].values(), (up - down) / 0.02, 0.05)
