"""Which of several datasets' files a participant's job takes."""

import nibabel as nb
import numpy as np
import pytest

from tests.studies import (
    AFFINE,
    EVENTS,
    SHAPE,
    SPACE,
    only,
    read_sidecar,
    read_table,
    write_image,
    write_json,
    write_table,
)

OLS = ("--noise", "ols")


def other_pipeline(study, name, values):
    root = study.root / name
    about = {"DatasetType": "derivative", "GeneratedBy": [{"Name": name}]}
    write_json(root / "dataset_description.json", about)
    path = study.path(root, "sub-01_task-x_run-1", f"{SPACE}_desc-smooth_bold.nii.gz")
    write_image(path, values, tr=2)
    return root


def source(study, who="sub-01"):
    return read_sidecar(study.map(who=who))["Sources"][0]


@pytest.mark.slow
def test_earlier_results_are_not_taken_for_preprocessed_bold(study, boldalign):
    study.add_run()
    first = study.root / "first"
    boldalign(study.raw, first, "participant", "-d", study.prep, *OLS, "--save", "fitted")
    boldalign(study.raw, study.out, "participant", "-d", first, study.prep, *OLS)
    assert "desc-preproc" in source(study)
    said = boldalign(study.raw, study.root / "third", "participant", "-d", first, "--dry-run").err
    assert "one of boldalign's own results" in said


def test_in_a_folder_of_pipelines_the_preprocessed_images_come_first(study, boldalign):
    values = study.add_run()
    other_pipeline(study, "derivatives/aroma", values)
    study.prep.rename(study.root / "derivatives/fmriprep")
    boldalign(study.raw, study.out, "participant", "-d", study.root / "derivatives", *OLS)
    assert "desc-preproc" in source(study)


@pytest.mark.slow
def test_a_later_pipeline_keeps_the_start_time_and_a_mixed_study_is_warned_of(study, boldalign):
    smooth = other_pipeline(study, "smooth", study.add_run(StartTime=1.0))
    study.add_run("sub-02_task-x_run-1")
    said = boldalign(study.raw, study.out, "participant", "-d", smooth, study.prep, *OLS).err
    assert "different pipelines" in said
    assert "desc-smooth" in source(study)
    assert study.effect() == pytest.approx(2, abs=0.005)


def test_a_lone_runs_own_events_beat_inherited_ones(study, boldalign):
    study.add_run("sub-01_task-x")
    study.events("sub-01_task-x").rename(study.events())
    late = [(onset + 9, *rest) for onset, *rest in EVENTS]
    write_table(study.raw / "task-x_events.tsv", ["onset", "duration", "trial_type"], late)
    boldalign(*study.command(), *OLS)
    assert study.effect() == pytest.approx(2, abs=0.005)


@pytest.mark.slow
def test_results_of_replaced_images_do_not_pass_for_current(study, boldalign):
    values = study.add_run()
    boldalign(*study.command(), *OLS, "--save", "fit", "--contrast", "a=face")
    write_image(study.bold(), 2000 - values, tr=2)
    assert "still holds a" in boldalign(*study.command(), *OLS, "--contrast", "b=face").err
    assert "earlier model" in boldalign(*study.command(), "--reuse-fit").err


def test_a_linked_atlas_keeps_its_name_and_labels_keep_every_digit(study, boldalign):
    study.add_run(noise=1.0)
    labels = 484682470 + (np.indices(SHAPE)[0] > 2).astype(np.int32)
    nb.Nifti1Image(labels, AFFINE).to_filename(stored := study.root / "MD5E-s1--ab.nii.gz")
    (atlas := study.root / "atlas-Mine_dseg.nii.gz").symlink_to(stored)
    names = [(484682470, "V1"), (484682471, "M1")]
    write_table(study.root / "atlas-Mine_dseg.tsv", ["index", "name"], names)
    boldalign(*study.command(), "--stages", "connectome", "--atlas", atlas)
    assert read_table(only(study.out, "*atlas-Mine*relmat.tsv"))["Node"] == ["V1", "M1"]


def test_empty_rows_of_parcel_series_are_not_closed_up(study, boldalign):
    rows = study.rng.normal(size=(40, 3)).tolist()
    rows[7] = [""] * 3
    path = write_table(study.path(study.prep, "sub-01_task-x", "seg-A_timeseries.tsv"), "abc", rows)
    write_json(path.with_suffix(".json"), {"RepetitionTime": 2})
    said = boldalign(*study.command(), "--stages", "connectome", code=65).err
    assert "first in line 9. If those are censored volumes" in said


@pytest.mark.slow
def test_a_run_that_is_now_censored_whole_loses_its_decoding(study, boldalign):
    for run in (1, 2, 3):
        study.add_run(f"sub-01_task-x_run-{run}", noise=1.0)
    for flags in ([], ["--censor", "3:0..79"]):
        boldalign(*study.command(), "--stages", "decode", *OLS, *flags)
    assert len(list(study.out.rglob("*decoded_timeseries.tsv"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("stray", ["bold", "events"])
def test_one_persons_stray_file_fails_that_person_only(study, boldalign, stray):
    for who in ("01", "02"):
        values = study.add_run(name := f"sub-{who}_task-x_run-1")
    if stray == "bold":
        write_image(study.bold(name, ".nii"), values, tr=2)
    else:
        study.events(name.replace("run-1", "run-01")).write_bytes(study.events(name).read_bytes())
    said = boldalign(*study.command(), *OLS, code=65).err
    assert "1 done, 0 skipped, 1 failed" in said and "Keep one" in said
    assert study.effect() == pytest.approx(2, abs=0.005)


@pytest.mark.parametrize("key", ["starttime", "StartTime "])
def test_a_key_of_timing_is_known_in_any_spelling(study, boldalign, key):
    study.add_run(StartTime=1.0)
    write_json(study.bold(extension=".json"), {"RepetitionTime": 2, key: 1.0})
    assert "is read as StartTime" in boldalign(*study.command(), *OLS).err
    assert study.effect() == pytest.approx(2, abs=0.005)
