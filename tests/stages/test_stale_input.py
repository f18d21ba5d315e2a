"""Results of a failed job, or of a participant or run that has left, stay out of group tests."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

from bidsapp.run import main
from bidsapp.stages.glm import jobs
from tests.stages.test_connectome import add_series
from tests.stages.test_model import standard
from tests.stages.test_register import FLAT, Maps
from tests.studies import (
    Study,
    only,
    read_image,
    read_sidecar,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.slow

PEOPLE = ["sub-01", "sub-02", "sub-03", "sub-04"]
FIT = ("--noise", "ols", "--contrast", "face")
REGISTER = ("--stages", "register", "--roi", "0,0,0,30")


@pytest.fixture(scope="module")
def first_fit(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("fitted") / "study")
    for who in PEOPLE:
        for run in (1, 2):
            study.add_run(f"{who}_task-x_run-{run}", noise=1.0, count=70)
    assert main([*map(str, study.command()), *FIT, "--nprocs", "1", "--no-report"]) == 0
    return study.root, study.root.rename(study.root.with_name("kept"))


@pytest.fixture
def fitted(first_fit):
    """Four participants' fits of two runs, put back in the place where they were made."""
    place, kept = first_fit
    yield Study(shutil.copytree(kept, place))
    shutil.rmtree(place)


def group_test(study, boldalign, *flags, command=None):
    """Run the group level, and give its t map's sidecar."""
    command = command or study.command("group")
    boldalign(*command, "--permutations", 0, *flags)
    return read_sidecar(only(command[1] / "group", "*stat-t_*.nii.gz"))


def assert_left_out(about, who, reason):
    assert about["Participants"] == [x for x in PEOPLE if x != who]
    assert reason in about["ExcludedParticipants"][who]


def remove(root, pattern):
    for path in list(root.rglob(pattern)):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def test_a_failed_jobs_maps_are_left_out_and_listed_until_it_succeeds(fitted, boldalign):
    bold, earlier = fitted.bold("sub-03_task-x_run-1"), fitted.map(who="sub-03").read_bytes()
    whole = bold.read_bytes()
    bold.write_bytes(whole[:5000])
    boldalign(*fitted.command(), *FIT, "--polort", 1, code=65)
    log = boldalign(*fitted.command("group"), "--permutations", 0, report=True).err
    t_map = only(fitted.out / "group", "*stat-t_*.nii.gz")
    others = [read_image(fitted.map(who=x)) for x in PEOPLE if x != "sub-03"]
    np.testing.assert_allclose(read_image(t_map), stats.ttest_1samp(others, 0).statistic, 1e-5)
    reason = "glm sub-03 task-x, which failed"
    assert_left_out(read_sidecar(t_map), "sub-03", reason)
    assert reason in log and reason in (fitted.out / "group.html").read_text()
    assert fitted.map(who="sub-03").read_bytes() == earlier

    apart = fitted.raw, fitted.root / "apart", "group", "--derivatives", fitted.out
    assert_left_out(group_test(fitted, boldalign, command=apart), "sub-03", reason)
    bold.write_bytes(whole)
    assert "skipped" in boldalign(*fitted.command(), *FIT, "--participant-label", "03").err
    assert group_test(fitted, boldalign)["Participants"] == PEOPLE


@pytest.mark.parametrize("fault", ["events", "no events", "stray file", "new session", "kill"])
def test_an_array_task_that_fails_in_any_way_leaves_stale_maps(
    fitted, boldalign, monkeypatch, fault
):
    def interrupt(*_):
        raise KeyboardInterrupt

    name, code = "sub-03_task-x_run-1", 65
    if fault == "events":
        for path in (fitted.raw / "sub-03").rglob("*events.tsv"):
            path.write_text("")
    elif fault == "no events":
        remove(fitted.raw / "sub-03", "*events.tsv")
        code = 66
    elif fault == "stray file":
        shutil.copy(fitted.bold(name), fitted.bold(name, ".nii"))
    elif fault == "new session":  # the job's name changes with its sessions
        remove(fitted.root, "sub-03")
        fitted.add_run("sub-03_ses-a_task-x", noise=1.0)
        boldalign(*fitted.command(), *FIT)
        fitted.add_run("sub-03_ses-b_task-x")
        fitted.bold("sub-03_ses-b_task-x").write_bytes(b"")
    else:
        monkeypatch.setattr(jobs, "load_series", interrupt)
        code = 130
    boldalign(*fitted.command(), *FIT, "--polort", 1, "--participant-label", "03", code=code)
    assert_left_out(group_test(fitted, boldalign), "sub-03", "stale")


def test_a_contrast_from_two_runs_before_is_stale_too(fitted, boldalign):
    other = *fitted.command(), *FIT[:-1], "house", "--participant-label", "03"
    boldalign(*other)
    fitted.bold("sub-03_task-x_run-1").write_bytes(b"")
    boldalign(*other, code=65)
    assert_left_out(group_test(fitted, boldalign), "sub-03", "which failed")


def test_a_failure_that_changes_no_input_or_option_outdates_nothing(fitted, boldalign, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(jobs, "load_series", exhaust)
    boldalign(*fitted.command(), *FIT, "--redo", code=1)
    assert group_test(fitted, boldalign)["Participants"] == PEOPLE


def test_a_failure_that_an_older_version_recorded_counts(fitted, boldalign):
    record = only(fitted.out / ".boldalign/done/sub-03", "*.json")
    write_json(record, {**json.loads(record.read_text()), "failed": "glm sub-03 task-x"})
    assert_left_out(group_test(fitted, boldalign), "sub-03", "which failed")
    boldalign(*fitted.command(), *FIT)
    assert group_test(fitted, boldalign)["Participants"] == PEOPLE


@pytest.mark.parametrize(("dataset", "pattern"), [("prep", "sub-03"), ("raw", "sub-03*run-2*")])
def test_what_left_a_dataset_is_left_out_also_in_a_copy(
    fitted, boldalign, tmp_path, dataset, pattern
):
    copy = Study(shutil.copytree(fitted.root, tmp_path / "copy"))
    remove(getattr(fitted, dataset), pattern)
    for command in (fitted.command("group"), fitted.command("group")[:3]):
        assert_left_out(group_test(fitted, boldalign, command=command), "sub-03", "no longer in")
    alone = fitted.out, fitted.root / "alone", "group"
    assert group_test(fitted, boldalign, command=alone)["Participants"] == PEOPLE
    for command in (copy.command("group"), copy.command("group")[:3]):
        assert group_test(copy, boldalign, command=command)["Participants"] == PEOPLE
    remove(getattr(copy, dataset), pattern)
    assert_left_out(group_test(copy, boldalign), "sub-03", "no longer in")


def test_a_fit_of_the_remaining_session_replaces_the_stale_one(study, boldalign):
    for name in (f"{who}_ses-{x}_task-x" for who in PEOPLE for x in "ab"):
        study.add_run(name, noise=1.0, count=70)
    boldalign(*study.command(), *FIT)
    remove(study.prep, "ses-b")
    assert "is stale" in boldalign(*study.command("group"), code=66).err
    boldalign(*study.command(), *FIT)
    about = group_test(study, boldalign)
    assert about["Participants"] == PEOPLE and all("ses-a" in x for x in about["Sources"])


def test_images_that_were_archived_and_a_short_participants_table_remove_nobody(fitted, boldalign):
    remove(fitted.prep, "*_bold.nii.gz")
    write_table(fitted.raw / "participants.tsv", ["participant_id"], [[x] for x in PEOPLE[1:]])
    about = group_test(fitted, boldalign)
    assert about["Participants"] == PEOPLE and "does not list sub-01" in str(about["Warnings"])


def test_two_sites_may_share_an_output_folder(study, boldalign):
    sites = study, Study(study.root / "other")
    for site, people in zip(sites, (PEOPLE[:2], PEOPLE[2:]), strict=True):
        site.out = study.out
        for who in people:
            site.add_run(f"{who}_task-x", noise=1.0)
        boldalign(*site.command(), *FIT)
    assert group_test(study, boldalign)["Participants"] == PEOPLE


def test_another_tools_maps_follow_the_raw_dataset(study, boldalign):
    for who in PEOPLE:
        for run in (1, 2):
            name = f"{who}_task-x_run-{run}"
            path = study.path(study.prep, name, "contrast-a_stat-effect_statmap.nii.gz")
            write_image(path, study.rng.standard_normal((3, 3, 3)))
            write_image(study.path(study.raw, name, "bold.nii.gz"), np.ones((3, 3, 3, 2)))
    remove(study.raw, "sub-03")
    remove(study.raw, "sub-02*run-2*")
    about = group_test(study, boldalign)
    assert_left_out(about, "sub-03", "not in the raw dataset")
    assert [x.split("_")[2] for x in about["Sources"] if "sub-02" in x] == ["run-1"]
    write_table(study.raw / "participants.tsv", ["participant_id"], [[x] for x in PEOPLE])
    assert group_test(study, boldalign)["Participants"] == PEOPLE  # only a part was downloaded


def test_registered_maps_follow_their_own_sources_and_not_their_reference(tmp_path, boldalign):
    maps = Maps(tmp_path)
    boldalign(*maps.command(), *FLAT, "--reference", "03", "--participant-label", "01", "02", "03")
    remove(maps.root, "sub-03")
    about = group_test(maps, boldalign, "--registered")
    assert about["Participants"] == PEOPLE[:2]
    assert "no longer in" in about["ExcludedParticipants"]["sub-03"]
    assert "reference that includes sub-03" in str(about["Warnings"])


def test_a_failed_fit_leaves_the_template_and_outdates_its_registration(fitted, boldalign):
    for who in ("01", "02", "03", "04"):  # as their own references, which takes no sampling
        boldalign(*fitted.command(), *REGISTER, "--reference", who, "--participant-label", who)
    fitted.bold("sub-03_task-x_run-1").write_bytes(b"")
    boldalign(*fitted.command(), *FIT, code=65)
    assert_left_out(group_test(fitted, boldalign, "--registered"), "sub-03", "which failed")
    plan = boldalign(*fitted.command(), *REGISTER, "--participant-label", "01", "--dry-run")
    assert "face in 3 " in plan.out and "glm sub-03 task-x, which failed" in plan.err


def test_a_models_group_node_leaves_out_what_rests_on_a_run_that_is_gone(fitted, boldalign):
    def node(level, name, *by):
        model = {"Type": "meta" if level == "Subject" else "glm", "X": [1]}
        about = {"Level": level, "Name": name, "GroupBy": [*by, "contrast"], "Model": model}
        return {**about, "DummyContrasts": {"Test": "t"}}

    first = standard(x=["trial_type.face", 1])
    nodes = [first, node("Subject", "person", "subject"), node("Dataset", "all")]
    model = "--model", write_json(fitted.root / "model.json", {"Name": "m", "Nodes": nodes})
    boldalign(*fitted.command(), *model, "--noise", "ols")
    remove(fitted.prep, "sub-03*run-2*")
    assert_left_out(group_test(fitted, boldalign, *model), "sub-03", "sub-03_task-x_run-2")
    boldalign(*fitted.command(), *model, "--noise", "ols")
    assert group_test(fitted, boldalign, *model)["Participants"] == PEOPLE


def test_nulledge_leaves_out_stale_matrices(study, boldalign):
    people = [f"sub-{i:02d}" for i in range(14)]
    for name in (f"{who}_task-x_run-{run}" for who in people for run in (1, 2)):
        add_series(study, name)
    rows = zip(people, *study.rng.standard_normal((2, len(people))), strict=True)
    write_table(study.raw / "participants.tsv", ["participant_id", "a", "b"], rows)
    boldalign(*study.command(), "--stages", "connectome")
    only(study.prep, "sub-00*run-1*").write_text("")
    boldalign(*study.command(), "--stages", "connectome", code=65)
    remove(study.prep, "sub-01")
    remove(study.prep, "sub-02*run-2*")
    flags = "--stages", "nulledge", "--traits", "a", "b", "--permutations", 0
    boldalign(*study.command("group"), *flags)
    about = read_sidecar(only(study.out, "*nulledge_stats.tsv"))
    assert about["Participants"] == people[2:]
    assert "which failed" in about["ExcludedParticipants"]["sub-00"]
    assert "no longer in" in about["ExcludedParticipants"]["sub-01"]
    assert [x.split("_")[2] for x in about["Sources"] if "sub-02" in x] == ["run-1"]
    assert "sub-02_task-x_run-2" in str(about["Warnings"])


def test_sync_leaves_out_whoever_left_the_raw_dataset(study, boldalign):
    for who in PEOPLE:
        study.add_run(f"{who}_task-x", noise=1.0, count=30)
    remove(study.raw, "sub-03")
    plan = boldalign(*study.command("group"), "--stages", "sync", "--dry-run")
    assert "sub-04" in plan.out and "sub-03" not in plan.out
    assert "sub-03, who is not in the raw dataset" in plan.err
