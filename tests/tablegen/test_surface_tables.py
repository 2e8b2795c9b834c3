import mpmath as mp
import numpy as np
import pytest

from tablegen import archive, cells, contour, patches, poisson_gamma, surface_errors, surface_tables
from tablegen.__main__ import main
from tablegen.cell_tables import RECIPES, finest
from tablegen.law import Law, exponents
from tablegen.runner import Runner
from tests.assertions import assert_close


@pytest.mark.parametrize(
    ("law", "y"), [(Law(0.3, 0, 2.5), 0.05), (Law(0, 0.02, 0.0), 0.4), (Law(3, 1.5, 20.0), 0.2)]
)
def test_contour_matches_laplace_inversion(law, y):
    def transform(s):
        per_p, per_x = exponents(s, law, mp)
        return mp.exp(law.P * per_p + law.x * per_x) / s

    with mp.workdps(40):
        expected = mp.invertlaplace(transform, y, method="talbot")
        assert abs(contour.distribution(law, y, 25).lower - expected) < 1e-24
    assert contour.float_distribution(law, np.array(y)).lower == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("name", "index"),
    [("gamma", 32), ("poisson", 19), ("tilted_p", 40), ("poisson_gamma", 110), ("tilted_v", 5)],
)
def test_a_patch_regenerates(name, index):
    fitted = patches.fit(surface_tables.all_patches(name)[index])
    shipped = archive.read(archive.FITTED / f"{name}.npz")["coefficients"][index]
    padded = np.zeros_like(shipped)
    padded[tuple(map(slice, fitted.shape))] = fitted
    assert_close(padded, shipped, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["poisson_32", "tilted_p_by_beta"])
@pytest.mark.slow
def test_a_table_of_cells_regenerates(name):
    shipped = archive.read(archive.SHIPPED / f"{name}.npz")
    for part, array in cells.build(RECIPES[name]).items():
        # Another BLAS may round a coefficient the other way.
        assert_close(array, shipped[part], atol=part.startswith("int"), rtol=1e-12)


def test_shipped_tables_record_their_error_and_stay_under_ten_megabytes():
    assert sum(path.stat().st_size for path in archive.SHIPPED.glob("*.npz")) < 10e6
    assert {path.stem for path in archive.SHIPPED.glob("*.npz")} == {
        "sobol",
        "spots",
        "sums",
        *RECIPES,
    }
    for name, bound in surface_errors.BOUNDS.items():
        assert 0 < archive.read(archive.SHIPPED / f"{finest(name)}.npz")["error"] <= bound


@pytest.mark.parametrize("name", ["poisson_gamma", "tilted_v"])
def test_the_smooth_schemes_tables_at_fresh_points(name):
    assert surface_errors.measure(name, 60, seed=5) <= surface_errors.BOUNDS[name]


def test_the_law_of_z_is_that_of_two_poisson_counts():
    lam, value = 3.0, 1.7
    with mp.workdps(40):
        terms = (
            mp.exp(-lam) * lam**n / mp.factorial(n) * mp.gammainc(n, value, regularized=True)
            for n in range(1, 60)
        )
        upper = mp.fsum(terms) / -mp.expm1(-lam)
        assert abs(poisson_gamma.distribution(lam, value).upper - upper) < 1e-15


def test_an_interrupted_run_resumes(tmp_path):
    calls = []

    def job(number):
        calls.append(number)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return number**2

    with pytest.raises(KeyboardInterrupt):
        Runner(1, tmp_path).map(job, [1, 2, 3, 4], "first")
    assert Runner(1, tmp_path).map(job, [1, 2, 3, 4], "second") == [1, 4, 9, 16]
    assert calls == [1, 2, 3, 3, 4]


def test_check_fails_when_an_error_is_over_its_bound(monkeypatch, capsys):
    monkeypatch.setattr("tablegen.__main__._POINTS", 30)
    assert main(["--check", "gamma"]) == 0
    monkeypatch.setitem(surface_errors.BOUNDS, "gamma", 1e-20)
    assert main(["--check", "gamma"]) == 1
    assert "FAILED" in capsys.readouterr().out
