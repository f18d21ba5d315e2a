import nibabel as nb
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bidsapp.derivatives.encoding import table_bytes
from bidsapp.derivatives.names import file_labels, output_path
from bidsapp.derivatives.writer import writing
from tests.studies import AFFINE, SHAPE, write_image

OBLIQUE = nb.affines.from_matvec(
    Rotation.from_euler("xz", [0.3, -0.2]).as_matrix() * [2, 3, 4], [5, -7, 9]
)


@pytest.mark.slow
@given(st.sets(st.text(max_size=6) | st.text(alphabet="aA -_é1", max_size=4), max_size=8))
def test_labels_are_plain_and_distinct_on_any_disk(names):
    labels = file_labels(names)
    assert all(label.isascii() and label.isalnum() for label in labels.values())
    assert len({label.lower() for label in labels.values()}) == len(names)
    assert labels == file_labels(sorted(names, reverse=True))


def test_names_keep_bids_order():
    path = output_path(
        "statmap", {"space": "s", "task": "x", "sub": "01", "ses": "a"}, stat="t", contrast="c"
    )
    assert (
        path.as_posix()
        == "sub-01/ses-a/func/sub-01_ses-a_task-x_space-s_contrast-c_stat-t_statmap.nii.gz"
    )


def test_text_cannot_act_as_a_formula_or_break_a_row():
    written = table_bytes(["=1+1", "-2"], [["@SUM(A1)", "a\tb\nc"], [-1.5, "-x"]])
    assert written == b"'=1+1\t-2\n'@SUM(A1)\ta b c\n-1.5\t'-x\n"


def test_a_failed_job_changes_nothing(tmp_path):
    path = output_path("design", {"sub": "01"})
    with writing(tmp_path) as writer:
        writer.table(path, ["old"], [], {})
    with pytest.raises(ZeroDivisionError), writing(tmp_path) as writer:
        writer.table(path, ["new"], [], {})
        writer.table(output_path("trials", {"sub": "01"}), ["a"], ([1 / x] for x in (1, 0)), {})
    assert (tmp_path / path).read_text() == "old\n"
    assert len([x for x in tmp_path.rglob("*") if x.is_file()]) == 2


@pytest.mark.parametrize(
    "affine", [AFFINE, AFFINE * [-1, 1, 1, 1], AFFINE * [-1, -1, 1, 1], OBLIQUE]
)
def test_maps_lie_where_the_input_lies(study, boldalign, affine):
    point = np.zeros(SHAPE)
    point[4, 1, 2] = 3
    write_image(study.bold(), study.add_run(effects={"face": point}), affine, tr=2)
    write_image(study.mask(), np.ones(SHAPE), affine)
    boldalign(*study.command(), "--noise", "arma")
    image = nb.load(study.map(stat="t"))
    np.testing.assert_allclose([image.get_sform(), image.get_qform()], [affine] * 2, atol=1e-5)
    assert np.unravel_index(image.get_fdata().argmax(), SHAPE) == (4, 1, 2)
    assert image.header.get_intent()[:2] == ("t test", (69,))
