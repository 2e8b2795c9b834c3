"""NumPy's comparisons pass where both sides are NaN, or empty. These do not."""

import numpy as np


def assert_close(found, expected, rtol=1e-7, atol=0, equal_nan=False, **options):
    assert np.size(found), "nothing was compared"
    np.testing.assert_allclose(found, expected, rtol, atol, equal_nan, **options)  # noqa: TID251


def assert_equal(found, expected, equal_nan=False, **options):
    assert np.size(found), "nothing was compared"
    assert equal_nan or np.all(np.asarray(found) == np.asarray(found)), f"NaN in {found}"
    np.testing.assert_array_equal(found, expected, **options)  # noqa: TID251
