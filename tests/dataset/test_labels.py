import pytest

from bidsapp.dataset.labels import label_names
from bidsapp.dataset.tables import read_table
from bidsapp.errors import DataError


def table_of(folder, rows):
    path = folder / "dseg.tsv"
    path.write_text("index\tname\n" + rows)
    return read_table(path)


def test_the_background_is_left_out_and_a_label_with_no_name_goes_by_its_number(tmp_path):
    table = table_of(tmp_path, "0\tnothing\n1\tinsula\n5\tn/a\n")
    assert label_names(table, "name") == {1: "insula", 5: "5"}
    assert label_names(table, "name", shift=1) == {1: "nothing", 2: "insula", 6: "6"}


@pytest.mark.parametrize("index", ["1", "2.5", "n/a"])
def test_an_index_that_is_repeated_or_not_whole_is_refused(tmp_path, index):
    with pytest.raises(DataError, match="row 2"):
        label_names(table_of(tmp_path, f"1\tinsula\n{index}\tcuneus\n"), "name")
