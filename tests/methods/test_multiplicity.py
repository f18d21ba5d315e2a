import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from bidsapp.methods.errors import MethodError
from bidsapp.methods.multiplicity import fdr, holm

METHODS = [(fdr, "fdr_bh"), (holm, "holm")]


@pytest.mark.slow
@pytest.mark.parametrize(("adjust", "name"), METHODS)
def test_equals_statsmodels_in_any_shape_with_gaps(adjust, name):
    rng = np.random.default_rng(0)
    p = (rng.random((4, 5, 6)) ** 4).round(3).T
    p[rng.random(p.shape) < 0.2] = np.nan
    before, known = p.copy(), ~np.isnan(p)
    result = adjust(p)
    np.testing.assert_allclose(result[known], multipletests(p[known], method=name)[1])
    np.testing.assert_array_equal(np.isnan(result), ~known)
    np.testing.assert_array_equal(p, before)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1), max_size=20))
def test_adjusting_keeps_the_order_and_holm_is_the_stricter(p):
    p = np.sort(p)
    q, adjusted = fdr(p), holm(p)
    assert (p <= q).all() and (q <= adjusted + 1e-15).all() and (adjusted <= 1).all()
    assert (np.diff(q) >= 0).all() and (np.diff(adjusted) >= 0).all()


@pytest.mark.parametrize("adjust", [fdr, holm])
def test_one_null_family_in_twenty_has_a_discovery(adjust):
    p = np.random.default_rng(1).random((3000, 30))
    assert 0.038 < np.mean([adjust(row).min() <= 0.05 for row in p]) < 0.062


@pytest.mark.parametrize("adjust", [fdr, holm])
def test_edge_cases(adjust):
    assert adjust(0.2) == 0.2
    assert np.isnan(adjust([np.nan])).all()
    with pytest.raises(MethodError, match=r"1\.5"):
        adjust([0.1, 1.5])
