from pathlib import Path

import pytest
from bids.layout import parse_file_entities

from bidsapp.dataset.filenames import name_entities, name_extension, name_suffix, sidecar_path


@pytest.mark.parametrize(
    "name",
    [
        "sub-01_task-x_bold.nii.gz",
        "sub-01_task-x_space-fsLR_desc-preproc_bold.dtseries.nii",
        "sub-01_task-x_desc-preproc_desc-smooth_bold.nii",
        "task-x_events.tsv",
    ],
)
def test_a_name_has_the_parts_that_pybids_finds(name):
    expected = parse_file_entities(f"/{name}")
    if "subject" in expected:
        expected["sub"] = expected.pop("subject")
    parts = {"suffix": name_suffix(name), "extension": name_extension(name)}
    assert name_entities(name) | parts == expected


def test_a_value_ends_at_a_dot_unless_dots_are_asked_for():
    name = "tpl-x_desc-0.25_dseg.nii.gz"
    assert name_entities(name) == {"tpl": "x", "desc": "0"}
    assert name_entities(name, dotted=True) == {"tpl": "x", "desc": "0.25"}


def test_a_name_that_ends_in_an_entity_has_no_suffix():
    assert name_suffix("sub-01_task-x_space-fsaverage5_hemi-L.func.gii") == ""


def test_a_sidecar_takes_the_place_of_the_whole_extension():
    assert sidecar_path(Path("a.b/sub-01_bold.dtseries.nii")) == Path("a.b/sub-01_bold.json")
