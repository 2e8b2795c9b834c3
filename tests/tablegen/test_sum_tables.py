"""The shipped tables of S^P, and the code that makes and measures them."""

import numpy as np
import pytest

from tablegen import archive, sum_regimes, sum_tables
from tablegen.runner import Runner
from tests.assertions import assert_close, assert_equal


@pytest.fixture(scope="module")
def shipped():
    return archive.read(archive.SHIPPED / "sums.npz")


def test_every_table_meets_its_targets(shipped):
    assert_equal(shipped["shape"], sum_tables.SHAPES)
    for name, bound in [("absolute_error", 1e-12), ("u_error", 1e-10)]:
        assert shipped[name].shape == (117,)
        assert np.all((shipped[name] > 0) & (shipped[name] <= bound))
    assert np.all(shipped["domain"] == [2.0**-53, 1 - 2.0**-53])


def test_bases_include_those_of_the_paper():
    fractions = [1 / k for k in (5, 10, 20, 50, 100, 200, 500, 1000, 2000)]
    assert {*fractions, 1, 2, 10, 50, 5000, 1e4, 1e5, 1e6} <= set(sum_tables.SHAPES)


@pytest.mark.parametrize("shape", [0.2, 10.0, 5000.0], ids=["series", "contour", "expansion"])
def test_regenerated_table_matches_shipped(shipped, tmp_path, shape):
    archive.write(tmp_path / "sums.npz", sum_tables.build(Runner(workers=1), [shape]))
    fresh = archive.read(tmp_path / "sums.npz")
    index = sum_tables.SHAPES.index(shape)

    assert {name: array.dtype for name, array in fresh.items()} == {
        name: array.dtype for name, array in shipped.items()
    }
    for name in ("shape", "scale", "degree", "domain"):
        assert_equal(fresh[name][0], shipped[name][index])
    guide = shipped["guide"][index]
    assert_equal(fresh["regime"], shipped["regime"][np.unique(guide)])
    # The processor's rounding can move a breakpoint by a cell, so compare values, in every cell.
    edges = sum_regimes.cell_edges()
    tails = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
    ours, theirs = (
        [sum_tables.log_quantile(arrays, table, uniform) for uniform in (*tails, *-tails)]
        for arrays, table in ((fresh, 0), (shipped, index))
    )
    assert_close(ours, theirs, rtol=0, atol=1e-13)


def test_measurement_sees_a_damaged_table(shipped):
    index, uniforms = sum_tables.SHAPES.index(1), np.array([-0.3, 0.3])
    absolute_error, u_error = sum_tables.measure(shipped, index, uniforms)
    assert absolute_error <= 1e-12 and u_error <= 1e-10

    damaged = {**shipped, "scale": shipped["scale"] * (1 + 1e-9)}
    absolute_error, u_error = sum_tables.measure(damaged, index, uniforms)
    assert absolute_error > 1e-12 and u_error > 1e-10
