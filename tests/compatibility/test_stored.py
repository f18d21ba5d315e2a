"""What a release stored opens today, and gives the same answers. `record.py` made the files."""

import shlex
import shutil
from pathlib import Path

import nibabel as nb
import nitransforms
import numpy as np
import pytest
from nitransforms.resampling import apply
from scipy import stats

from bidsapp.afni.main import main as afni
from tests.compatibility.record import DIFFERENCE, PARCELS
from tests.studies import only, read_image, read_sidecar, read_table

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    """A copy of a release's files, none of which a test may change by reading them."""
    copy = shutil.copytree(request.param, tmp_path / "stored")
    yield copy
    for path in request.param.rglob("sub-*.*"):
        assert (copy / path.relative_to(request.param)).read_bytes() == path.read_bytes()


def one_sample_t(paths):
    return stats.ttest_1samp([read_image(path) for path in paths], 0).statistic


@pytest.mark.slow
def test_maps_enter_a_group_test_in_their_own_folder_but_for_a_failed_jobs(stored, boldalign):
    folder = stored / "first-level"
    boldalign(folder, folder, "group", "--permutations", 0)
    found = only(folder / "group", "*contrast-gain_stat-t_*.nii.gz")
    maps = sorted(folder.glob("sub-0[123]/func/*contrast-gain_stat-effect_*.nii.gz"))
    np.testing.assert_allclose(read_image(found), one_sample_t(maps), rtol=1e-5)
    assert read_sidecar(found)["Contrast"] == "+gain"
    assert "which failed" in read_sidecar(found)["ExcludedParticipants"]["sub-04"]


def test_a_saved_fit_gives_its_maps_again(stored, tmp_path, boldalign):
    folder, new = stored / "first-level", tmp_path / "new"
    boldalign(folder, new, "participant", "--reuse-fit", "--participant-label", "01")
    for name in ("gain_stat-t", "loss_stat-effect", "loss_stat-variance"):
        then, now = (only(x / "sub-01", f"*-{name}_statmap.nii.gz") for x in (folder, new))
        np.testing.assert_allclose(read_image(now), read_image(then), rtol=1e-5)


def test_register_reads_a_stored_design_with_a_guarded_name(stored, tmp_path, boldalign):
    folder, new = stored / "first-level", tmp_path / "new"
    flags = "--stages", "register", "--roi", "0,0,0,30", "--register-contrast", "loss"
    boldalign(folder, new, "participant", *flags, "--reference", "01", "--participant-label", "01")
    design = np.column_stack(list(read_table(only(folder, "*_design.tsv")).values()))
    covariance = np.linalg.inv(design.T @ design)
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    about = read_sidecar(only(new, "*gain_stat-effect_desc-registered*.nii.gz"))
    assert about["NoiseCorrelation"] == pytest.approx(expected)


def test_registered_maps_enter_a_group_test(stored, tmp_path, boldalign):
    folder, new = stored / "registration/registered", tmp_path / "new"
    boldalign(folder, new, "group", "--registered", "--permutations", 0)
    expected = one_sample_t(sorted(folder.rglob("*_desc-registered_statmap.nii.gz")))
    found, inside = read_image(only(new, "*stat-t_*.nii.gz")), np.isfinite(expected)
    assert inside.sum() > 50
    np.testing.assert_allclose(found[inside], expected[inside], rtol=1e-4)


def test_a_stored_transform_carries_its_map_onto_the_registered_one(stored):
    folder = stored / "registration/registered/sub-02"
    transform = nitransforms.linear.load(only(folder, "*_xfm.txt"), fmt="itk")
    source = nb.load(only(stored / "registration/unregistered", "*.nii.gz"))
    moved = apply(transform, source, reference=source).get_fdata()
    registered = read_image(only(folder, "*_desc-registered_statmap.nii.gz"))
    inside = np.isfinite(registered)
    assert np.corrcoef(moved[inside], registered[inside])[0, 1] > 0.99


def test_matrices_give_the_stored_effects_and_those_serve_as_an_edge_map(
    stored, tmp_path, boldalign
):
    folder, new = stored / "connectomes", tmp_path / "new"
    command = folder, new, "group", "--stages", "nulledge", "--permutations", 19, "--traits", "a"
    boldalign(*command, "b")
    then, now = (only(x, "*stat-effect_term-b*relmat.tsv") for x in (folder, new))
    expected, found = read_table(then), read_table(now)
    assert found.pop("Node") == expected.pop("Node") == ["'+a", *PARCELS[1:]]
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-8)
    boldalign(*command, "--edge-map", then)
    assert read_sidecar(only(new, "*nulledge_stats.tsv"))["Edges"] == 10


@pytest.mark.slow
def test_an_xsave_file_a_matrix_and_their_coefficients_are_used(stored, monkeypatch):
    monkeypatch.chdir(stored / "deconvolution")
    assert afni(shlex.split(f"3dDeconvolve -xrestore first.xsave {DIFFERENCE} -tout")) == 0
    np.testing.assert_allclose(read_image("first.nii.gz"), read_image("whole.nii.gz"), atol=1e-5)
    line = "3dSynthesize -cbucket betas.nii.gz -matrix first.xmat.1D -select all -prefix again"
    assert afni(line.split()) == 0
    np.testing.assert_allclose(read_image("again.nii.gz"), read_image("fitted.nii.gz"), rtol=1e-5)
