"""Tables and JSON as people save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.dataset.tables import is_number, read_square, read_table
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.encoding import table_bytes
from bidsapp.derivatives.writer import writing
from bidsapp.errors import AppError, DataError
from bidsapp.messages import collecting
from bidsapp.model_files.queries import truth_of
from bidsapp.model_files.schema import read_model
from tests.studies import EVENTS, read_image, write_json, write_table

FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "decimal commas": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "upper-case header": lambda text: (
        text[: text.index("\n")].upper() + text[text.index("\n") :]
    ).encode(),
    "stray spaces": lambda text: text.replace("\t", " \t ").replace("\n", " \n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\t\t\n\n").encode(),
    "title row": lambda text: ("Study 4\n" + text).encode(),
    "NA": lambda text: text.replace("n/a", "NA").encode(),
    "blanks": lambda text: text.replace("n/a", "").encode(),
    "bare IDs": lambda text: text.replace("sub-0", "").encode(),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_every_table_gives_the_clean_result(study, boldalign, form):
    people = [f"sub-0{i}" for i in range(1, 7)]
    for person in people:
        name = f"{person}_task-x_run-1"
        study.add_run(
            name, [(t, d, x.replace("house", "été")) for t, d, x in EVENTS], noise=1.0, count=70
        )
        with study.events(name).open("a") as stream:
            stream.write("3.5\tn/a\tn/a\n")
    rows = zip(people, [2.5, "n/a", 1.25, 7, 3.5, 4], ["aîné", "cadet"] * 3, strict=True)
    write_table(study.raw / "participants.tsv", ["participant_id", "score", "kind"], rows)

    def result(output):
        flags = [
            "-d",
            study.prep,
            "--noise",
            "ols",
            "--contrast",
            "d=face -été",
            "--permutations",
            0,
        ]
        for level in ("participant", "group"):
            boldalign(study.raw, output, level, *flags, "--covariates", "score", "kind")
        return [read_image(x) for x in sorted(output.glob("group/*stat-t*.nii.gz"))]

    clean = result(study.root / "clean")
    for path in (*study.raw.rglob("*.tsv"), *study.prep.rglob("*.tsv")):
        path.write_bytes(FORMS[form](path.read_text("utf-8")))
    for path in study.prep.rglob("*.json") if "UTF" in form or "mark" in form else ():
        path.write_bytes(FORMS[form](path.read_text()))
    assert len(clean) == 3
    np.testing.assert_array_equal(result(study.out), clean)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a\tb\n1,234\t2\n", "decimals or thousands"),
        ("a\tb\n1,5\t2\n2.5\t3\n", "decimals or thousands"),
        ("a\tb\n1\t2\n3\n", "line 3, has 1 cells"),
        ("a\ta\n1\t2\n", "2 columns named 'a'"),
        ("a\n1_000\n", "row 1 (line 2) holds '1_000'"),
        ("a\n1e999\n", "1e999"),
        ("a\n1-2\n", "1-2"),
        ("\n\n", "is empty"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, words):
    (tmp_path / "t.tsv").write_text(text)
    with pytest.raises(DataError) as caught:
        read_table(tmp_path / "t.tsv").numbers("a")
    assert words in str(caught.value) and "t.tsv" in str(caught.value)


def test_a_row_of_empty_cells_is_not_skipped_silently(tmp_path):
    (tmp_path / "t.tsv").write_text("a\tb\n1\t2\n\t\n3\t4\n\t\n")
    with collecting("") as warnings:
        assert read_table(tmp_path / "t.tsv").texts("a") == ["1", "3"]
    assert len(warnings) == 1 and "after line 2" in warnings[0].text


def test_a_guessed_code_page_is_warned_of(tmp_path):
    (tmp_path / "t.tsv").write_bytes("a\nété\n".encode("cp1252"))
    with collecting("") as warnings:
        assert read_table(tmp_path / "t.tsv").texts("a") == ["été"]
    assert "Windows-1252" in warnings[0].text


@given(st.lists(st.floats(allow_infinity=False, width=32), min_size=1, max_size=8))
def test_written_numbers_are_read_back(tmp_path, values):
    (tmp_path / "t.tsv").write_bytes(table_bytes(["a", "b"], [(x, 1) for x in values]))
    np.testing.assert_allclose(read_table(tmp_path / "t.tsv").numbers("a"), values, rtol=1e-11)


@given(
    st.text(alphabet='ab1.,;\t\n\r" -e\ufeff', max_size=40).map(str.encode) | st.binary(max_size=40)
)
def test_any_bytes_give_a_table_or_a_message(tmp_path, content):
    (tmp_path / "t.tsv").write_bytes(content)
    try:
        table = read_table(tmp_path / "t.tsv")
        assert all(len(table.numbers(name)) == len(table) for name in table.header)
    except AppError as error:
        assert "t.tsv" in str(error)


@pytest.mark.parametrize(
    "text", ["[" * 200_000, '{"a": 1, "a": 2}', "[1]", '{"a": 1,}', "", '{"a": ' + "9" * 9999 + "}"]
)
def test_bad_json_names_its_file(tmp_path, text):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(DataError, match=r"s\.json"):
        read_json(tmp_path / "s.json")


def test_json_nesting_has_a_stated_limit(tmp_path):
    (tmp_path / "s.json").write_text('{"a":' * 65 + "1" + "}" * 65)
    with pytest.raises(DataError, match="more than 64"):
        read_json(tmp_path / "s.json")


KEYS = "Nodes Steps Edges Level Name GroupBy Model X Contrasts DummyContrasts Weights ConditionList"
KEYS += (
    " Source Destination Filter Transformations Instructions Software Input HRF Options Test Type"
)
JSON = st.recursive(
    st.sampled_from([1, 0.5, "run", "dataset", "t", "a", None, True]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=4)
    ),
)


@pytest.mark.slow
@given(JSON, st.dictionaries(st.sampled_from(KEYS.split()[3:]), JSON, max_size=2))
def test_any_json_gives_a_model_or_a_message(tmp_path, edges, changes):
    node = {"Level": "Run", "Name": "a", "GroupBy": [], "Model": {"X": [1]}, **changes}
    try:
        assert read_model(write_json(tmp_path / "m.json", {"Nodes": [node], "Edges": edges})).nodes
    except AppError as error:
        assert "m.json" in str(error)


COLUMNS = {"a": np.array([1.0, 2.0, 3.0]), "s.x": np.array(["l", "r", "a&b"], dtype=object)}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("1 < a <= 2", [0, 1, 0]),
        ("a > 2 | s.x == 'l'", [1, 0, 1]),
        ("`s.x` in ['a&b']", [0, 0, 1]),
        ("not a * 2 == 4", [1, 0, 1]),
    ],
)
def test_queries(query, expected):
    assert truth_of(query, COLUMNS).tolist() == expected


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("n != 0", [np.nan, 1, 0]),
        ("not n == 0", [np.nan, 1, 0]),
        ("t not in ['l']", [np.nan, 0, 1]),
        ("n != 0 or a == 1", [1, 1, 0]),
        ("n != 0 and a == 2", [0, 1, 0]),
    ],
)
def test_a_query_on_a_missing_value_is_neither_true_nor_false(query, expected):
    gaps = {"n": np.array([np.nan, 1, 0]), "t": np.array([np.nan, "l", "r"], dtype=object)}
    np.testing.assert_array_equal(truth_of(query, COLUMNS | gaps), expected)


@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "a",
                    "s.x",
                    "1",
                    "'l'",
                    "(",
                    ")",
                    "[",
                    "]",
                    "==",
                    "<",
                    "in",
                    "not",
                    "&",
                    "|",
                    "*",
                    "**",
                    "-",
                    ".",
                    ",",
                    "__class__",
                    "open",
                    "@",
                ],
                " ",
            ]
        ),
        max_size=7,
    )
)
def test_any_query_gives_rows_or_a_message(words):
    try:
        assert set(truth_of(" ".join(words), COLUMNS)) <= {0, 1}
    except ValueError as error:
        assert str(error)


def test_a_title_may_hold_the_delimiter(tmp_path):
    (path := tmp_path / "a.csv").write_text("Faces, 2024\nonset,duration,kind\n1,2,a\n3,4,b\n")
    assert read_table(path).numbers("onset").tolist() == [1, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('a,b,c\n1,"two\nlines",3\n', "line break"),
        ("a b c\n1 2 3\n", "separated by spaces"),
        ("id,a\nsub-1,x,y\nsub-2,x,y\n", "header has 2"),
    ],
)
def test_a_message_names_the_cause(tmp_path, text, words):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(AppError, match=words):
        read_table(path).texts("a")


NAMES = st.lists(
    st.text("''=+-@\"a1,; ", min_size=1, max_size=5).filter(lambda x: x == x.strip(",; ")),
    min_size=2,
    max_size=4,
    unique=True,
)


@pytest.mark.slow
@given(NAMES)
def test_any_name_returns_from_a_table_of_our_own(tmp_path, names):
    names = [*names, "last"]
    rows = [[name, *row] for name, row in zip(names, np.eye(len(names)), strict=True)]
    with writing(tmp_path) as writer:
        writer.table(Path("own.tsv"), ["Node", *names], rows, {})
    path = tmp_path / "own.tsv"
    table = read_table(path)
    assert table.header == ("Node", *names)
    assert table.texts("Node") == names
    assert read_square(path)[0] == tuple(names)
    for cell in path.read_text().replace('"', "x").split("\n")[0].split("\t"):
        assert cell[0] not in "=+-@" or is_number(cell)


def test_an_apostrophe_in_a_users_table_is_part_of_the_name(tmp_path):
    path = write_table(tmp_path / "events.tsv", ["'=a", "b"], [["'+gain", 1]])
    write_json(tmp_path / "events.json", {"b": {"Description": "b"}})
    assert read_table(path).texts("'=a") == ["'+gain"]
