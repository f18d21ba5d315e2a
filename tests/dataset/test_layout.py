import pytest
from bids import BIDSLayout

from bidsapp.dataset.layout import Dataset, index_files


def test_only_the_wanted_participants_and_what_they_may_inherit_are_indexed(tmp_path):
    own, shared = "sub-1/func/sub-1_task-x_bold.nii", "task-x_bold.json"
    others = ["sub-10/func/sub-10_task-x_bold.nii", "code.v2/task-x_bold.json", "code/x.json"]
    for name in (own, shared, *others, "sub-1.html", "sub-10.html"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("{}")
    index = index_files(Dataset(tmp_path, "raw", True), ["1"])
    found = {who: [file.path for file in files] for who, files in index.items()}
    assert found == {"1": [tmp_path / own], "": [tmp_path / shared]}


@pytest.mark.slow
def test_the_functional_files_are_those_that_pybids_lists(tmp_path):
    root, store = tmp_path / "study", tmp_path / "store"
    names = [
        "study/task-x_events.tsv",
        "study/.hidden.json",
        "study/sub-1/sub-1_task-x_bold.json",
        "study/sub-1/anat/sub-1_T1w.nii",
        "study/sub-1/ses-a/func/sub-1_ses-a_task-x_bold.nii",
        "study/sub-1/ses-a/func/._sub-1_ses-a_task-x_bold.nii",
        "study/sub-1/ses-a/fmap/sub-1_ses-a_epi.nii",
        "store/func/sub-2_task-x_bold.nii",
    ]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("{}")
    (root / "sub-2").symlink_to(store)
    (store / "func/sub-2_task-y_bold.nii").symlink_to(tmp_path / "not-fetched")
    layout = BIDSLayout(root, validate=False)
    expected = {x.path for x in layout.get() if x.entities.get("datatype", "func") == "func"}
    index = index_files(Dataset(root, "raw", True), ["1", "2"])
    assert {str(file.path) for files in index.values() for file in files} == expected
    assert len(expected) == 5
