"""The register stage on awkward inputs."""

import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from bidsapp import compare
from tests.stages.test_register import FLAT, SHAPE, SHIFTS, TWO, Maps
from tests.studies import read_image, read_sidecar, write_image, write_json, write_table

pytestmark = pytest.mark.slow


@pytest.fixture
def maps(tmp_path):
    return Maps(tmp_path)


def assert_found(maps):
    np.testing.assert_allclose(maps.matrix()[:3, 3], SHIFTS["02"], atol=0.4)


def test_nans_a_mask_and_a_rounded_grid(maps, boldalign, tmp_path):
    source = maps.add("02")
    values, inside = read_image(source), np.ones(SHAPE)
    values[9, 11], inside[:, :7] = np.nan, 0
    write_image(source, values, maps.affine + np.diag([1e-6, 1e-6, 0, 0]))
    flags = [*FLAT, *TWO, "--mask", write_image(tmp_path / "mask.nii.gz", inside, maps.affine)]
    assert "land where the maps have no data" in boldalign(*maps.command(), *flags).err
    assert_found(maps)
    assert "skipped" in boldalign(*maps.command(), *flags).err
    write_image(flags[-1], np.ones(SHAPE), maps.affine)
    assert "skipped" not in boldalign(*maps.command(), *flags).err


def test_a_few_lost_voxels_are_counted_without_a_warning(maps, boldalign):
    source = maps.add("01")
    values = read_image(source)
    values[9, 11] = np.nan
    write_image(source, values, maps.affine)
    log = boldalign(*maps.command(), *FLAT, "--participant-label=01", "--reference=01").err
    assert read_sidecar(maps.registered(who="01"))["LostVoxels"] == 1 and "NaN" not in log


@pytest.mark.parametrize("who", ["02", "03"])
@pytest.mark.parametrize(("fault", "code"), [("truncated", 65), ("link", 66)])
def test_a_damaged_map_is_named(maps, boldalign, who, fault, code):
    path = maps.add(who)
    content = path.read_bytes()
    path.unlink()
    if fault == "link":
        path.symlink_to(".git/annex/objects/gone")
    else:
        path.write_bytes(content[: len(content) // 2])
    assert path.name in boldalign(*maps.command(), *FLAT, *TWO[:2], code=code).err


def test_runs_are_combined_or_chosen_and_a_lacking_contrast_is_listed(maps, boldalign):
    for who in ("01", "02"):
        maps.add(who, "2", "task-loc_run-01", Sources=None, ContrastWeights=[1, 0])
        maps.add(who, "2", "task-loc_run-02", Sources=3)
    flags = [*FLAT, "--reference", "01", "--register-contrast", "2"]
    assert "sub-03, sub-04 have no map of '2'" in boldalign(*maps.command(), *flags).err
    assert_found(maps)
    assert read_sidecar(maps.registered("*run-02*"))["Circular"]
    boldalign(*maps.command(), *flags, *TWO[:2], "--register-on", "run-1")
    assert not read_sidecar(maps.registered("*run-02*"))["Circular"]


def test_a_stripped_run_gives_no_values_between_brain_and_nothing(maps, boldalign):
    series = 1000.0 * (maps.points[..., 0] < 12)[..., None] * np.ones(3)
    write_image(maps.path("02", "desc-preproc_bold.nii.gz"), series, maps.affine, tr=2)
    about = {"RepetitionTime": 2, "StartTime": 0.9}
    write_json(maps.path("02", "desc-preproc_bold.json"), about)
    said = boldalign(*maps.command(), *FLAT, *TWO, "--register-bold").err
    path = maps.find("*_desc-registered_bold.nii.gz")
    values = read_image(path)
    np.testing.assert_allclose(values[np.isfinite(values)], 1000, rtol=1e-3)
    assert read_sidecar(path).items() >= {**about, "Circular": True}.items()
    assert "also estimated the transform" in said

    said = boldalign(*maps.command(), *FLAT, *TWO, "--roi", "0,0,0,22").err
    assert "another transform" in said and "desc-registered_bold" in said


def test_a_region_that_is_not_binary_is_warned_of(maps, boldalign, tmp_path):
    chance = np.exp(-(maps.points**2).sum(axis=-1) / 400)
    roi = write_image(tmp_path / "chance.nii.gz", chance, maps.affine)
    assert "not binary" in boldalign(*maps.command(), *FLAT, *TWO, "--roi", roi, "--dry-run").err


def test_several_spaces_need_a_choice(maps, boldalign):
    for path in list(maps.root.rglob("sub-*.*")):
        path.with_name(path.name.replace("Toy", "Other")).write_bytes(path.read_bytes())
    flags = [*maps.command(), *FLAT, *TWO, "--dry-run"]
    assert "--space" in boldalign(*flags, code=64).err
    assert "applied to 1 map and" in boldalign(*flags, "--space", "Toy").out


def test_contrasts_keep_the_names_that_their_users_gave(maps, boldalign):
    names = {"cafenoir": "café noir", "cafenoir2": "cafe-noir"}
    for who in ("01", "02"):
        maps.add(who, "cafenoir", ModelID="m", Contrast="café noir")
        maps.add(who, "cafenoir2", matrix=np.eye(4), ModelID="m", Contrast="cafe-noir")
    boldalign(*maps.command(), *FLAT, *TWO, "--register-contrast", "café noir")
    assert_found(maps)
    for label, name in names.items():
        about = read_sidecar(maps.registered(f"*-{label}"))
        assert (about["Contrast"], about["RegistrationContrast"]) == (name, "café noir")


def add_bold(maps, scan="task-loc", tr=2, **sidecar):
    series = np.full((*SHAPE, 3), 1000.0)
    write_json(maps.path("02", "desc-preproc_bold.json", scan), sidecar or {"RepetitionTime": 2})
    return write_image(maps.path("02", "desc-preproc_bold.nii.gz", scan), series, maps.affine, tr)


def test_each_run_is_read_within_its_own_mask_and_carries_the_sidecars_tr(maps, boldalign):
    for run, edge in ((1, 12), (2, 99)):
        scan = f"task-main_run-{run}"
        add_bold(maps, scan, tr=2000)
        inside = maps.points[..., 0] < edge
        write_image(maps.path("02", "desc-brain_mask.nii.gz", scan), inside, maps.affine)
    assert "sidecar's is used" in boldalign(*maps.command(), *FLAT, *TWO, "--register-bold").err
    first, second = (nb.load(maps.find(f"*run-{x}*_desc-registered_bold.nii.gz")) for x in "12")
    assert first.header.get_zooms()[3] == 2
    whole = np.isfinite(second.get_fdata()[..., 0])
    np.testing.assert_array_equal(whole, np.isfinite(read_image(maps.registered())))
    lands = maps.points[..., 0] + SHIFTS["02"][0]
    kept = np.isfinite(first.get_fdata()[..., 0])
    assert kept[whole & (lands < 11)].all()
    assert not kept[lands > 14].any()


def test_a_sparse_run_is_refused_before_the_fit(maps, boldalign):
    add_bold(maps, VolumeTiming=[0, 2, 7])
    flags = [*FLAT, *TWO, "--register-bold", "--dry-run"]
    assert "VolumeTiming" in boldalign(*maps.command(), *flags, code=65).err


def test_jobs_at_once_in_one_folder_give_the_files_of_one_job(maps, boldalign):
    alone, flags = maps.out.with_name("alone"), [*FLAT, "--no-report", "--participant-label"]
    boldalign(maps.root, alone, "participant", *flags, "01", "02")
    command = [sys.executable, "-m", "bidsapp", *maps.command(), *flags]
    jobs = [subprocess.Popen([*command, who]) for who in ("01", "02", "02")]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert compare.main([str(alone), str(maps.out), "--exact"]) == 0


def test_a_transform_that_the_maps_hardly_decide_is_warned_of(maps, boldalign):
    assert "hardly decide" not in boldalign(*maps.command(), *FLAT, *TWO).err
    write_image(maps.add("02"), 1 + maps.rng.standard_normal(SHAPE), maps.affine)
    assert "hardly decide" in boldalign(*maps.command(), *FLAT, *TWO).err


def test_a_start_time_that_changes_beside_the_confounds_is_noticed(maps, boldalign, tmp_path):
    add_bold(maps)
    earlier = tmp_path / "earlier"
    write_json(earlier / "dataset_description.json", {"DatasetType": "derivative"})
    stem = earlier / "sub-02/func/sub-02_task-loc"
    write_table(Path(f"{stem}_desc-confounds_timeseries.tsv"), ["rot_x"], [[0]] * 3)
    for start in (0.5, 0.9):
        write_json(Path(f"{stem}_space-Toy_desc-preproc_bold.json"), {"StartTime": start})
        flags = *FLAT, *TWO[:3], "02", "--register-bold", "--derivatives", earlier
        boldalign(*maps.command(), *flags)
        assert read_sidecar(maps.find("*_desc-registered_bold.nii.gz"))["StartTime"] == start


def test_a_registered_run_keeps_what_xcpd_cut(maps, boldalign, tmp_path):
    flags, rng = np.arange(24) % 6 == 1, np.random.default_rng(0)
    write_json(maps.path("02", "desc-denoised_bold.json", "task-rest"), {"RepetitionTime": 2})
    path = maps.path("02", "desc-denoised_bold.nii.gz", "task-rest")
    write_image(path, rng.standard_normal((*SHAPE, 20)), maps.affine, 2)
    outliers = path.with_name("sub-02_task-rest_outliers.tsv")
    write_table(outliers, ["framewise_displacement"], flags[:, None] * 1)
    boldalign(*maps.command(), *FLAT, *TWO, "--register-bold")
    outliers.unlink()
    atlas = write_image(tmp_path / "halves.nii.gz", 1 + (maps.points[..., 0] > 0), maps.affine)
    stage = "--stages", "connectome", "--registered", "--atlas", atlas, "--min-coverage", 0.01
    boldalign(*maps.command(), *stage)
    assert read_sidecar(maps.find("*relmat.tsv"))["CensoredVolumes"] == [1, 7, 13, 19]
