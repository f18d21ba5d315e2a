"""Results that an earlier command left, after the inputs or the model have changed."""

import shutil

import numpy as np
import pytest

from tests.stages.test_model import run, standard
from tests.stages.test_register import FLAT, SHAPE, TWO, Maps
from tests.studies import (
    EVENTS,
    only,
    read_image,
    read_sidecar,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.slow

OLS, PARAMETRIC = ("--noise", "ols", "--contrast", "face"), ("--permutations", 0)


@pytest.fixture
def fitted(study, boldalign):
    """Three people's two sessions, fitted together."""
    for who in "123":
        for session in "ab":
            study.add_run(f"sub-0{who}_ses-{session}_task-x", noise=1.0)
    boldalign(*study.command(), *OLS)
    return study


def test_a_map_of_several_sessions_needs_them_all_selected(fitted, boldalign):
    group = *fitted.command("group"), *PARAMETRIC
    boldalign(*group, "--session-label", "a", "b")
    boldalign(*group, "--session-label", "a", code=18)


def test_a_run_does_not_count_twice_after_its_dataset_is_renamed(fitted, boldalign):
    fitted.prep = fitted.prep.rename(fitted.root / "renamed")
    assert "still holds" in boldalign(*fitted.command(), *OLS, "--session-label", "a").err
    assert "both come from" in boldalign(*fitted.command("group"), *PARAMETRIC, code=65).err


def test_a_registered_map_whose_source_changed_is_refused(tmp_path, boldalign):
    maps = Maps(tmp_path)
    people = "--participant-label", "01", "02"
    boldalign(*maps.command(), *FLAT, *people, "--reference", "01")
    group = *maps.command("group"), *people, "--registered", *PARAMETRIC
    boldalign(*group)
    copy = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy"))
    moved = copy / "maps", copy / "out", *group[2:]
    source = maps.add("02")
    assert f"{source} has changed" in boldalign(*group, code=65).err
    boldalign(*moved)
    shutil.copy(source, copy / source.relative_to(tmp_path))
    assert "has changed" in boldalign(*moved, code=65).err


def test_references_of_one_name_are_told_apart(tmp_path, boldalign):
    maps, path = Maps(tmp_path), tmp_path / "reference.nii.gz"
    said = []
    for who in ("01", "03"):
        shutil.copy(maps.add(who), path)
        said.append(boldalign(*maps.command(), *FLAT, *TWO[:3], path, "--dry-run").out)
    assert said[0] != said[1]


def test_a_fit_of_registered_runs_spares_the_originals_and_stays_circular(tmp_path, boldalign):
    maps = Maps(tmp_path)
    for who in ("01", "02"):
        series = 1000 + maps.rng.standard_normal((*SHAPE, 70))
        write_image(maps.path(who, "desc-preproc_bold.nii.gz"), series, maps.affine, tr=2)
    write_json(maps.root / "task-loc_bold.json", {"RepetitionTime": 2})
    write_table(maps.root / "task-loc_events.tsv", ["onset", "duration", "trial_type"], EVENTS)
    people, second = ("--participant-label", "01", "02"), tmp_path / "second"
    boldalign(*maps.command(), *FLAT, *people, "--reference", "01", "--register-bold")
    boldalign(*maps.command(), *OLS, *people)
    flags = (
        *OLS,
        *people,
        "--bids-filter-file",
        write_json(tmp_path / "f.json", {"desc": "registered"}),
    )
    assert "would replace the maps" in boldalign(*maps.command(), *flags, code=64).err
    boldalign(maps.root, second, "participant", "-d", maps.out, *flags)
    assert read_sidecar(only(second / "sub-02", "*stat-effect*.gz"))["Circular"]
    assert "is circular" in boldalign(maps.root, second, "group", *people, *PARAMETRIC).err
    run_node = {"Name": "m", "Nodes": [standard(x=["trial_type.*", 1])]}
    model = "--model", write_json(tmp_path / "model.json", run_node), *people
    boldalign(*maps.command(), *model)
    assert "would replace the maps" in boldalign(*maps.command(), *model, *flags[-2:], code=64).err


def test_a_model_that_runs_again_leaves_its_maps_registrations(study, boldalign):
    study.add_run(effects={"face": np.indices((6, 5, 4))[0] + 1.0})
    run(study, boldalign, [standard()])
    flags = ["--stages", "register", "--roi", "0,0,0,30", "--reference", "01"]
    boldalign(*study.command(), *flags, "--register-contrast", "trial_type.face")
    run(study, boldalign, [standard()])
    assert np.isfinite(read_image(only(study.out, "*Face_stat-effect_desc-registered*.gz"))).any()
