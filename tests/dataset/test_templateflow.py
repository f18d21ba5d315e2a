from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from bidsapp.dataset.templateflow import cached_atlas, find_anatomy, find_atlas
from bidsapp.errors import MissingInputError, UsageError
from tests.studies import write_table


def save(path):
    nb.Nifti1Image(np.arange(8, dtype=np.int16).reshape(2, 2, 2) % 3, np.eye(4)).to_filename(path)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A cache with one template, and a network that fails halfway through each file."""
    folder = tmp_path / "tpl-Toy"
    folder.mkdir()
    save(folder / "tpl-Toy_res-02_atlas-Two_desc-a_dseg.nii.gz")
    save(folder / "tpl-Toy_res-02_atlas-Bare_dseg.nii.gz")
    save(folder / "tpl-Toy_res-02_T1w.nii.gz")
    for name in ("res-01_atlas-Two_desc-a_dseg", "res-01_atlas-Two_desc-b_dseg", "res-01_T1w"):
        (folder / f"tpl-Toy_{name}.nii.gz").touch()
    (folder / "tpl-Toy_atlas-Two_dseg.tsv").write_text("index\tname\n1\tLeft one\n2\tRight\n")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))

    def offline(config, path):
        path.write_bytes(b"half")
        raise ConnectionError("no network")

    monkeypatch.setattr("templateflow.client._s3_get", offline)
    return folder


def test_a_cached_resolution_is_preferred_and_labels_are_named(home):
    atlas = find_atlas("Toy", "Two:a")
    assert atlas.path == home / "tpl-Toy_res-02_atlas-Two_desc-a_dseg.nii.gz"
    assert atlas.names == {1: "Left one", 2: "Right"}
    assert (atlas.index("left ONE"), atlas.index("2")) == (1, 2)
    with pytest.raises(UsageError, match="did you mean 'Right'"):
        atlas.index("Rigt")


def test_an_atlas_without_a_table_takes_numbers(home):
    atlas = find_atlas("Toy", "Bare")
    assert (atlas.names, atlas.index("2")) == ({}, 2)


def test_wrong_names_list_the_choices(home):
    with pytest.raises(UsageError, match=r"several variants.*Two:a, Two:b"):
        find_atlas("Toy", "Two")
    with pytest.raises(UsageError, match="did you mean 'Bare'"):
        find_atlas("Toy", "Bore")
    with pytest.raises(MissingInputError, match="no atlas in the space 'Other'"):
        find_atlas("Other", "Two")


def test_a_failed_fetch_says_how_to_fill_the_cache_and_leaves_no_part(home):
    with pytest.raises(MissingInputError, match="templateflow get Toy"):
        find_atlas("Toy", "Two:b")
    assert (home / "tpl-Toy_res-01_atlas-Two_desc-b_dseg.nii.gz").stat().st_size == 0


def test_only_the_missing_file_is_fetched(home, monkeypatch):
    monkeypatch.setattr("templateflow.client._s3_get", lambda config, path: save(path))
    assert find_atlas("Toy", "Two:b").path.stat().st_size
    assert not (home / "tpl-Toy_res-01_atlas-Two_desc-a_dseg.nii.gz").stat().st_size


def test_anatomy_is_the_cached_image_or_none(home):
    assert find_anatomy("Toy") == home / "tpl-Toy_res-02_T1w.nii.gz"
    assert find_anatomy("Other") is None
    assert find_anatomy(None) is None


@pytest.mark.parametrize("rows", ["0\tA\n1\tB\n", "0\tBackground\n1\tA\n2\tB\n"])
def test_a_table_that_counts_from_zero_is_matched_to_its_image(home, rows):
    (home / "tpl-Toy_atlas-Two_dseg.tsv").write_text(f"index\tname\n{rows}")
    assert find_atlas("Toy", "Two:a").names == {1: "A", 2: "B"}


@pytest.mark.parametrize("space", ["MNI152NLin6Asym", "MNI152NLin2009cAsym"])
def test_harvard_oxford_is_named_from_the_one_whole_table(home, space):
    for name in ("MNI152NLin6Asym", "MNI152NLin2009cAsym"):
        (folder := home.with_name(f"tpl-{name}")).mkdir()
        save(folder / f"tpl-{name}_res-01_atlas-HOCPAL_desc-th25_dseg.nii.gz")
    start = f"{home.parent}/tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_atlas-"
    write_table(Path(f"{start}HOCPA_dseg.tsv"), ["index", "name"], [[1, "Pole"], [2, "Insula"]])
    write_table(Path(f"{start}HOCPAL_dseg.tsv"), ["index", "name"], [[0, "Left Pole"]])
    names = {1: "Left Pole", 2: "Right Pole", 3: "Left Insula", 4: "Right Insula"}
    assert cached_atlas(space).names == names


@pytest.mark.parametrize(("column", "names"), [("Full_Name", {1: "A"}), ("colour", {})])
def test_a_table_with_other_columns_does_not_stop_the_atlas(home, column, names):
    write_table(home / "tpl-Toy_atlas-Two_dseg.tsv", ["Index", column], [[1, "A"]])
    assert find_atlas("Toy", "Two:a").names == names
