"""Which finished jobs are done again when someone joins the study."""

import shutil

import pytest

from tests.stages.test_model import HEADER, design, higher, run, run_node, standard
from tests.stages.test_register_runs import COUNT, Film
from tests.stages.test_register_warp import FORWARD, SHIFTS, TWO
from tests.studies import EVENTS, read_sidecar, write_table

pytestmark = pytest.mark.slow

FIRST = "--participant-label", "01"
SKIPPED = "so skipped"
CONSTRAINED = run_node(
    {"Name": "Factor", "Input": "gain", "Constraint": "drop_one"},
    {"Name": "Convolve", "Input": "gain.*"},
    x=["gain.*", 1],
)


def add(study, who, *conditions, task="x"):
    events = [(*x[:2], conditions[i % len(conditions)]) for i, x in enumerate(EVENTS)]
    study.add_run(f"sub-{who}_task-{task}", events, noise=1.0)


def add_gains(study, who, *gains):
    add(study, who, "face")
    rows = [(*event, gains[i % len(gains)]) for i, event in enumerate(EVENTS)]
    write_table(study.events(f"sub-{who}_task-x"), HEADER, rows)


def images(study):
    return {path.name: path.read_bytes() for path in (study.out / "sub-01").rglob("*.nii.gz")}


def assert_as_if_fresh(study, command):
    """Resuming must leave sub-01 the images that an empty output folder gets."""
    command()
    resumed = images(study)
    shutil.rmtree(study.out)
    command()
    assert resumed == images(study)


def test_an_ordinary_participant_or_a_selection_repeats_nothing_of_a_model(study, boldalign):
    nodes = [CONSTRAINED, higher("Subject", "person", ["subject", "contrast"])]
    add_gains(study, "01", 5, 10)
    run(study, boldalign, nodes)
    add_gains(study, "02", 5, 10, 20)
    assert "3 done, 2 skipped" in run(study, boldalign, nodes).err
    assert "0 done, 2 skipped" in run(study, boldalign, nodes, "participant", *FIRST).err


@pytest.mark.parametrize("flags", [[], ["--contrast", "d=face -house", "--synthesize", "s=face"]])
def test_a_further_condition_or_a_selection_repeats_no_fit(study, boldalign, flags):
    add(study, "01", "face", "house")
    boldalign(*study.command(), *flags)
    add(study, "02", "face", "house", "ace")
    assert "1 done, 1 skipped" in boldalign(*study.command(), *flags).err
    assert SKIPPED in boldalign(*study.command(), *flags, *FIRST).err


def test_a_new_first_level_is_not_mixed_with_the_former_reference(study, boldalign):
    nodes = [CONSTRAINED, higher("Dataset", "group", ["contrast"])]
    for who in ("01", "02"):
        add_gains(study, who, 5, 10)
    run(study, boldalign, nodes)
    add_gains(study, "03", 1, 5, 10)
    run(study, boldalign, nodes, "participant", "--participant-label", "03")
    said = run(study, boldalign, nodes, "group", code=65).err  # only one has a map of gain.5
    assert "gain10: The maps were not all made with the same options and model" in said
    said = run(study, boldalign, nodes, code=65).err
    assert "1 skipped, 2 failed" in said and "lacks its reference level '1'" in said


def test_a_fit_takes_the_new_reference_level_if_it_has_it(study, boldalign):
    add_gains(study, "01", 5, 10)
    run(study, boldalign, [CONSTRAINED])
    assert "gain.10" in design(study)
    add_gains(study, "02", 10, "none")  # as text, 10 comes before 5
    run(study, boldalign, [CONSTRAINED], "participant", *FIRST)
    assert list(design(study)) == ["gain.5", "run1_poly0"]


@pytest.mark.parametrize("reuse", [[], ["--reuse-fit"]])
def test_a_condition_that_changes_how_a_contrast_is_read(study, boldalign, reuse):
    command = *study.command(), "--contrast", "d=face-house", *reuse
    add(study, "01", "face", "house")
    boldalign(*study.command(), "--save", "fit")
    boldalign(*command)
    assert study.map("d").exists()
    add(study, "02", "face", "face-house")
    if reuse:
        boldalign(*study.command(), "--save", "fit", "--participant-label", "02")
    assert "these runs have no face-house" in boldalign(*command).err
    assert not any("contrast-d_" in name for name in images(study))


def test_a_condition_that_changes_how_a_sub_model_is_read(study, boldalign):
    command = *study.command(), "--synthesize", "s=baseline", *FIRST
    add(study, "01", "face", "house")
    boldalign(*command)
    add(study, "02", "face", "baseline")
    assert "these runs have no baseline" in boldalign(*command).err


def test_a_tasks_contrasts_do_not_depend_on_who_is_selected(study, boldalign):
    command = *study.command(), "--contrast", "d=face -house"
    add(study, "01", "face", "house")
    add(study, "01", "face", task="y")
    add(study, "02", "face", "house", task="y")
    boldalign(*command, *FIRST)
    assert not any("contrast-face" in name for name in images(study))
    assert "1 done, 2 skipped" in boldalign(*command).err


def test_file_names_do_not_depend_on_other_participants_conditions(study, boldalign):
    add(study, "01", "go left", "stop")
    boldalign(*study.command())
    add(study, "02", "goLeft", "stop")
    assert SKIPPED in boldalign(*study.command()).err
    assert_as_if_fresh(study, lambda: boldalign(*study.command()))
    assert read_sidecar(study.map("goLeft"))["Contrast"] == "go left"


def test_a_participants_node_follows_the_name_that_others_contrasts_give_it(study, boldalign):
    nodes = [standard(x=["trial_type.*", 1]), higher("Subject", "person", ["subject"])]
    add(study, "01", "face")
    run(study, boldalign, nodes)
    add(study, "02", "face", "house")
    assert_as_if_fresh(study, lambda: run(study, boldalign, nodes))


def test_a_warp_to_a_partner_follows_the_volumes_that_everyone_has(tmp_path, boldalign):
    film = Film(tmp_path)
    command = *film.command(), *TWO, "--reference", "01"
    boldalign(*command)
    film.add_participant("05", SHIFTS["03"])
    assert SKIPPED in boldalign(*command).err
    film.add_participant("06", SHIFTS["03"], count=COUNT - 4)
    boldalign(*command)
    assert read_sidecar(film.find(FORWARD))["RegistrationContrast"] == "task-film volumes 0:20"


def test_a_lack_of_confounds_is_noticed_once_someone_else_has_them(study, boldalign):
    study.add_run("sub-01_task-x")
    study.confounds("sub-01_task-x").unlink()
    assert "no confounds file" not in boldalign(*study.command()).err
    study.add_run("sub-02_task-x")
    assert "no confounds file" in boldalign(*study.command()).err
