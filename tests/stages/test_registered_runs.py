"""glm, connectome and sync on the runs that the register stage has moved."""

import numpy as np
import pytest

from tests.methods.registration.scenes import blobs
from tests.stages.test_register import FLAT, SHAPE, SHIFTS, Maps
from tests.studies import (
    EVENTS,
    MOTION,
    only,
    read_image,
    read_sidecar,
    read_table,
    spm_response,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.slow

BOTH = "--participant-label", "01", "02"
GLM = *BOTH, "--noise", "ols", "--task", "main"
REGISTER = *FLAT, *BOTH, "--reference", "01", "--register-bold", "--register-on", "task-loc"
COUNT, START = 75, 1.0


def add_run(maps, who, task):
    """Faces give the participant's own blobs, in percent. Motion leaks in everywhere."""
    times = START + 2.0 * np.arange(COUNT)
    course = sum(spm_response(times, *x[:2]) for x in EVENTS if x[2] == "face")
    motion = maps.rng.standard_normal((COUNT, 6))
    series = np.multiply.outer(blobs(maps.points - SHIFTS[who]), course - course.mean())
    series += motion[:, 0] - motion[:, 0].mean() + 0.01 * maps.rng.standard_normal(series.shape)
    scan = f"task-{task}"
    write_image(
        maps.path(who, "desc-preproc_bold.nii.gz", scan), 1000 + 10 * series, maps.affine, 2
    )
    about = {"RepetitionTime": 2, "StartTime": START}
    write_json(maps.path(who, "desc-preproc_bold.json", scan), about)
    write_image(maps.path(who, "desc-brain_mask.nii.gz", scan), np.ones(SHAPE), maps.affine)
    folder = maps.root / f"sub-{who}/func"
    write_table(folder / f"sub-{who}_{scan}_desc-confounds_timeseries.tsv", MOTION, motion)
    write_table(maps.root / f"{scan}_events.tsv", ["onset", "duration", "trial_type"], EVENTS)


@pytest.fixture
def maps(tmp_path, boldalign):
    maps = Maps(tmp_path)
    for who in ("01", "02"):
        add_run(maps, who, "main")
        add_run(maps, who, "loc")
    boldalign(*maps.command(), *REGISTER)
    return maps


@pytest.mark.slow
def test_a_fit_of_registered_runs_finds_the_planted_map_beside_the_unregistered(maps, boldalign):
    extras = "--save", "fit", "residuals", "--single-trials", "lss"
    boldalign(*maps.command(), *GLM, *extras)
    before = {path: path.read_bytes() for path in maps.out.glob("sub-*/func/*")}
    said = boldalign(*maps.command(), *GLM, *extras, "--registered").err
    assert "warning" not in said.lower()
    assert all(path.read_bytes() == content for path, content in before.items())
    assert all("desc-registered" in x.name for x in set(maps.out.glob("sub-*/func/*")) - {*before})

    path, truth = maps.registered("*main*face"), blobs(maps.points)
    moved, unmoved = read_image(path), read_image(maps.find("*face_stat-effect_statmap.nii.gz"))
    inside = np.isfinite(read_image(maps.find("*main*desc-registered_bold.nii.gz"))[..., 0])
    np.testing.assert_array_equal(np.isfinite(moved), inside)
    assert abs(moved - truth)[inside].max() < 0.1 * truth.max()
    assert abs(unmoved - truth)[inside].max() > 0.3 * truth.max()
    (run,) = read_sidecar(maps.find("*desc-registered_design.tsv"))["Runs"]
    assert (run["StartTime"], run["Confounds"]) == (START, MOTION)
    assert read_sidecar(path)["Circular"] is False

    boldalign(*maps.command(), *GLM, "--registered", "--reuse-fit", "--contrast", "twice=2*face")
    np.testing.assert_allclose(read_image(maps.registered("*twice")), 2 * moved, atol=1e-4)
    assert not list(maps.out.rglob("*twice_stat-effect_statmap*"))

    assert "would replace it" in boldalign(*maps.command(), *REGISTER, code=64).err

    group = *maps.command("group"), *BOTH, "--task", "main", "--permutations", "0"
    said = boldalign(*group, "--registered").err
    assert "earlier model" not in said and "circular" not in said
    mean = only(maps.out / "group", "*face*stat-effect*.nii.gz")
    assert all(
        "desc-registered" in uri for uri in read_sidecar(mean)["Sources"] if "statmap" in uri
    )


@pytest.mark.slow
def test_a_fit_of_the_runs_that_estimated_the_transform_is_circular(maps, boldalign, tmp_path):
    flags = *GLM[:-1], "loc", "--registered"
    assert "would replace the maps" in boldalign(*maps.command(), *flags, code=64).err
    second = maps.root, tmp_path / "second"
    boldalign(*second, "participant", "-d", maps.out, *flags)
    assert read_sidecar(only(second[1] / "sub-02", "*face_stat-effect*.gz"))["Circular"]
    assert "is circular" in boldalign(*second, "group", "--registered", "--permutations", "0").err


@pytest.mark.slow
def test_connectome_keeps_both_kinds_of_result_current(maps, boldalign, tmp_path):
    moved = read_image(maps.find("*main*desc-registered_bold.nii.gz"))
    labels = np.isfinite(moved[..., 0]) * (1 + (maps.points[..., 0] > 0))
    atlas = write_image(tmp_path / "halves.nii.gz", labels, maps.affine)
    flags = "--stages", "connectome", *BOTH, "--task", "main", "--atlas", atlas
    flags += "--confounds", "none", "--polort", "0"
    boldalign(*maps.command(), *flags)
    boldalign(*maps.command(), *flags, "--registered")
    series, _ = read_table(maps.find("*desc-registered_timeseries.tsv")).values()
    expected = moved[labels == 1].mean(axis=0)
    np.testing.assert_allclose(series - series.mean(), expected - expected.mean(), atol=1e-3)
    assert read_sidecar(maps.find("*desc-registered_relmat.tsv"))["Circular"] is False
    assert "2 skipped" in boldalign(*maps.command(), *flags).err


@pytest.mark.slow
def test_sync_takes_registered_runs_and_replaces_nothing_of_the_others(maps, boldalign):
    flags = "--stages", "sync", *BOTH, "--task", "loc", "--volumes", "0:30"
    assert "optimistic" in boldalign(*maps.command("group"), *flags, "--registered").err
    path = maps.find("*desc-sync_bold.nii.gz")
    assert "desc-registered_bold" in read_sidecar(path)["Sources"][0]
    assert read_sidecar(path)["Registration"]["Circular"]
    assert np.isfinite(read_image(path)).any(axis=(0, 1, 3)).sum() == 1  # the registered slice
    assert "would replace" in boldalign(*maps.command("group"), *flags, code=64).err


@pytest.mark.slow
def test_sync_records_that_runs_were_moved_by_different_transforms(study, boldalign):
    for who, run in (("01", 1), ("01", 2), ("02", 1), ("02", 2)):
        study.add_run(f"sub-{who}_task-x_run-{run}", noise=1.0, TransformID=f"of run {run}")
    boldalign(*study.command("group"), "--stages", "sync", "--volumes", "0:12")
    warnings = read_sidecar(only(study.out, "**/*desc-sync_stats.tsv"))["Warnings"]
    assert sum("not all moved by one transform" in text for text in warnings) == 2


def test_without_registered_runs_the_error_says_how_to_make_them(study, boldalign):
    study.add_run()
    assert "--register-bold" in boldalign(*study.command(), "--registered", code=66).err
