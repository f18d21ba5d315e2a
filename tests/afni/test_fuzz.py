"""Sound input with a few random edits gives a sound result or a refusal, and nothing else."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bidsapp.afni.selectors import choose, split_selectors
from bidsapp.afni.xmat import parse_xmat, xmat_text
from bidsapp.errors import AppError
from bidsapp.methods.censoring import parse_censoring
from bidsapp.methods.errors import MethodError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(max_examples=int(os.environ.get("BOLDALIGN_FUZZ_EXAMPLES", "60")))

PIECES = [*"019.,-+e@*:x|$()[]{}'\" \n#\\/;^t=", "", "..", "1e30", "1e-30", "999", "nan", "é", "²"]
START = "3dDeconvolve -nodata 40 2 -concat '1D: 0 20' -polort 0 -num_stimts 1 -stim_label 1 A"
XMAT = """# <matrix
#  ColumnLabels = "P#0 ; A#0 ; A#1"
#  ColumnGroups = "-1,2@1"
#  RowTR = "2"
#  GoodList = "0..2,4"
#  NRowFull = "5"
#  RunStart = "0,2"
#  StimBots = "1"
#  StimTops = "2"
#  StimLabels = "A"
#  GltLabels = "d"
#  GltMatrix_000000 = "1,3,2@0,1"
# >
1 0 2
1 1 0
1 3 1
1 0 0
"""


@st.composite
def edited(draw, *texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 3))):
        at, lost = draw(st.integers(0, len(text))), draw(st.integers(0, 2))
        text = text[:at] + draw(st.sampled_from(PIECES)) + text[at + lost :]
    return text


def quoted(text):
    return "'" + text.replace("'", "'\\''") + "'"


def check(afni, flags):
    result = afni.attempt(f"{START} {flags} -x1D stdout: -x1D_stop")
    assert result.code in (0, 64, 65, 66), result.err
    if result.code:
        assert "error: " in result.err
    else:
        model = parse_xmat(result.out, "X")
        assert len(model.design.keep) == 40
        assert all(rows.any(axis=1).all() for _, rows in model.glts)


@pytest.mark.slow
@seeded
@given(edited("GAM(8.6,.5,2)", "SPMG3(4)", "BLOCK5(9,1)", "CSPLINzero(-2,9,5)", "POLY(0,9,3)"))
def test_responses(afni, text):
    check(afni, f"-basis_normall 1 -stim_times 1 '1D: 3 21 | 8' {quoted(text)}")


@pytest.mark.slow
@seeded
@given(edited("exp(-t/2)*t^3", "max(x,z)/(1-x) 1", "pleg(2,z)**2", "mod(t,3)+log(x)"))
@example("t^300")
def test_expressions(afni, text):
    check(afni, f"-stim_times 1 '1D: 3 21 | 8' {quoted('EXPR(0,9) ' + text)}")


@pytest.mark.slow
@seeded
@given(edited("2*A[0..2(2)] -1/2*Ort[1]", "A[[0..1]] -A[[2,$]] \\ Ort # both"))
def test_symbolic_tests(afni, text):
    check(afni, f"-stim_times 1 '1D: 3 21 | 8' 'TENT(0,9,4)' -gltsym {quoted('SYM: ' + text)}")


@pytest.mark.slow
@seeded
@given(edited("1 2@0\n0 -1 .5", "0, 0, 1\n3@1"))
def test_numeric_tests(afni, text):
    Path("c.1D").write_text(text, "utf-8")
    check(afni, "-stim_times 1 '1D: 3 21 | 8' GAM -glt 2 c.1D")


@pytest.mark.slow
@seeded
@given(
    edited("3*2:4 21*-1:2\n8x5:1 *", "3:4\n50:1.5", "3 2@9 *\n*", "-1*1,2\n4*2,3 9*1,1"),
    st.sampled_from(["_AM1", "_AM2", "_IM", ""]),
    st.sampled_from(["GAM", "dmUBLOCK(1)"]),
)
@example("2@3*3e38", "_AM1", "GAM")
def test_timing_files(afni, text, kind, model):
    Path("t.1D").write_text(text, "utf-8")
    check(afni, f"-stim_times{kind} 1 t.1D '{model}'")


@seeded
@given(edited("1:3..5,2:0 *:1-2", "7 11..13"))
def test_censor_lists(text):
    with suppress(MethodError):
        found = parse_censoring(text, [20, 20])
        assert found.keep.shape == (40,)
        assert found.warnings or not found.keep.all() or not text.strip(", \n")


@seeded
@given(edited("m.1D[0,2..$(2)]{9-3}'", "m.1D{$..0}[a#0..b[1]#0]"))
def test_selectors(text):
    with suppress(AppError):
        selected = split_selectors(text)
        assert text.startswith(selected.name)
        for selector in (selected.columns, selected.rows):
            chosen = choose(selector, 12, text, ["a#0", "b[1]#0", *"cdefghijkl"])
            assert chosen
            assert set(chosen) <= set(range(12))


@settings(seeded, max_examples=3 * seeded.max_examples)
@given(edited(XMAT))
def test_matrix_files(text):
    try:
        model = parse_xmat(text, "X")
    except (AppError, MethodError):
        return
    again = parse_xmat(xmat_text(replace(model, notes={})), "X")
    np.testing.assert_allclose(again.design.matrix, model.design.matrix, rtol=1e-12)
    assert again.design.run_lengths == model.design.run_lengths
    assert [rows.shape[1] for _, rows in model.glts] == [len(model.design.labels)] * len(model.glts)
