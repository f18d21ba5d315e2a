import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.dataset.matrices import read_matrix
from bidsapp.dataset.tables import _any_square, _plain_square
from bidsapp.errors import DataError

CELLS = st.sampled_from(["0.5", "-1e-3", "+.25", " 1", "n/a", "nan", "", "NA", "0,5", "inf", "1_0"])


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(CELLS, min_size=4, max_size=4), st.booleans(), st.sampled_from(["\n", "\r\n"]))
def test_the_quick_reader_never_differs_from_the_table_reader(tmp_path, cells, named, end):
    rows = [["Node", "a b", "7"], ["a b", *cells[:2]], ["7", *cells[2:]]]
    path = tmp_path / "m.tsv"
    path.write_bytes("".join("\t".join(row[not named :]) + end for row in rows).encode())
    quick = _plain_square(path)
    assert quick or set(cells) & {"", "NA", "0,5", "inf", "1_0"}
    if quick:
        assert quick[0] == _any_square(path)[0] == ("a b", "7")
        np.testing.assert_array_equal(quick[1], _any_square(path)[1])


@pytest.mark.parametrize(
    "text",
    [
        "Node\ta\tb\tc\nc\t.2\t.3\t1\na\t1\t.1\t.2\nb\t.1\t1\t.3\n",
        "\ufeff,a,b,c\na,1,.1,.2\nb,.1,1,.3\nc,.2,.3,1\n",
        "a\tb\tc\n0\t.1\t.2\n0\t0\t.3\n0\t0\t0\n",
        "a\tb\tc\nn/a\tn/a\tn/a\n.1\tn/a\tn/a\n.2\t.3\tn/a\n",
    ],
)
def test_edges_follow_the_names(tmp_path, text):
    (tmp_path / "m.tsv").write_text(text, "utf-8")
    edges = read_matrix(tmp_path / "m.tsv", triangle=True).edges(["c", "a", "b", "d"])
    np.testing.assert_array_equal(edges, [0.2, 0.3, np.nan, 0.1, np.nan, np.nan])


def test_parcels_numbered_with_a_point_are_numbered(tmp_path):
    (tmp_path / "m.tsv").write_text("0.0\t1.0\n1\t.5\n.5\t1\n")
    assert read_matrix(tmp_path / "m.tsv").numbered


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1\t.512\t.25\n.512\t1\t.3\n.25\t.3\t1\n", "Add a first line that names"),
        ("1,-.5,.25\n-.5,1,.3\n.25,.3,1\n", "Add a first line that names"),
        ("a\tb\n", "0 rows"),
        ("a\tb\n1\t.5\n.4\t1\n", "0.5 and 0.4 between a and b"),
        ("a\tb\n1\t.5\nn/a\t1\n", "not symmetric"),
        ("a\ta\n1\t.5\n.5\t1\n", "repeats the parcels a"),
        ("a\tb\n1\tx\nx\t1\n", "holds 'x'"),
        ("Node\ta\tb\na\t1\t.5\nc\t.5\t1\n", "not the same parcels: b, c"),
        ("a\tb\tc\n1\t.5\t.5\n.5\t1\t.5\n", "not the same parcels"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "m.tsv").write_text(text)
    with pytest.raises(DataError, match=message):
        read_matrix(tmp_path / "m.tsv")
