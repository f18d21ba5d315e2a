"""Dataset nodes: who enters the design, with which values."""

import shutil

import numpy as np
import pytest
import statsmodels.api as sm

from tests.stages.test_secondlevel import PEOPLE, TRAITS, VOXEL, Maps, close
from tests.studies import SHAPE, only, read_image, read_table, write_image, write_json, write_table

pytestmark = pytest.mark.slow

AGES = TRAITS["age"].to_numpy()
OTHERS = np.arange(12) != 3


@pytest.fixture
def maps(study, boldalign):
    return Maps(study, boldalign)


def run(maps, x, *steps, flags=(), groups=("contrast",), code=0):
    node = {
        "Level": "Dataset",
        "Name": "group",
        "GroupBy": list(groups),
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": list(steps)},
        "Model": {"Type": "glm", "X": x},
        "DummyContrasts": {"Test": "t"},
    }
    path = write_json(maps.study.root / "model.json", {"Name": "m", "Nodes": [node]})
    return maps.run("--model", path, "--permutations", 0, *flags, code=code)


def design(maps, start=""):
    return read_table(only(maps.folder, f"{start}*_design.tsv"))


def with_gap(maps, column):
    maps.traits(TRAITS.astype(object).assign(**{column: TRAITS[column].where(OTHERS, "n/a")}))


def intercept_t(effects, covariate):
    return sm.OLS(effects[:, *VOXEL], sm.add_constant(covariate)).fit().tvalues[0]


@pytest.mark.parametrize(
    ("column", "x", "steps"),
    [
        ("age", "age", [{"Name": "DropNA", "Input": "age"}]),
        (
            "group",
            "group.*",
            [
                {"Name": "DropNA", "Input": "group"},
                {"Name": "Factor", "Input": "group", "Constraint": "drop_one"},
            ],
        ),
        ("group", "age.*", [{"Name": "Split", "Input": "age", "By": "group"}]),
        ("group", "age", [{"Name": "Scale", "Input": "age", "Groupby": "group"}]),
        (
            "site",
            "age",
            [{"Name": "Filter", "Input": "age", "By": "site", "Query": "site != 1"}],
        ),
    ],
)
def test_an_na_never_becomes_zero(maps, column, x, steps):
    maps.add(maps.noise())
    with_gap(maps, column)
    assert "sub-04 (n/a for" in run(maps, [1, x], *steps).err
    assert design(maps)["participant_id"] == np.array(PEOPLE)[OTHERS].tolist()


def test_a_mean_is_over_the_people_analysed_and_not_over_their_runs(maps):
    effects = maps.add(maps.noise() + AGES[:, None, None, None], "task-x_run-1")
    maps.add(effects[:3], "task-x_run-2")
    with_gap(maps, "group")
    steps = [{"Name": "Demean", "Input": "age"}, {"Name": "Factor", "Input": "group"}]
    run(maps, [1, "age", "group.patient"], *steps)
    close(design(maps)["age"], AGES[OTHERS] - AGES[OTHERS].mean())


def test_blocks_never_part_a_persons_rows(maps):
    own = 3 * maps.noise()
    for session in "ab":
        maps.add(own + maps.noise(), f"ses-{session}_task-x")
    found = []
    for blocks in ([], ["--blocks", "site"]):
        flags = ["--permutations", 99, "--corrections", "voxel", *blocks]
        said = run(maps, [1, "group", "session"], flags=flags).err
        found.append(read_image(only(maps.folder, "*Patient_stat-pFweVoxel_statmap.nii.gz")))
    assert "--blocks would separate" in said
    np.testing.assert_array_equal(*found)


def test_an_equivalent_file_keeps_the_mask_and_the_flags_spelling(maps):
    maps.add(maps.noise())
    mask = write_image(maps.study.root / "mask.nii.gz", np.indices(SHAPE)[0] == 2)
    maps.run("--mask", mask, "--covariates", "Age", "--permutations", 0)
    first = maps.read()
    model = shutil.copy(only(maps.folder, "*_smdl.json"), maps.study.root)
    shutil.rmtree(maps.study.out)
    maps.run("--model", model)
    close(maps.read(), first)


@pytest.fixture
def sessions(maps):
    for session in "ab":
        maps.add(maps.noise(), f"ses-{session}_task-x")
    for i, person in enumerate(PEOPLE):
        rows = [["ses-a", AGES[i], i % 3, i], ["ses-b", AGES[i] + i, i % 3, "<5" if i == 3 else i]]
        path = maps.study.raw / person / f"{person}_sessions.tsv"
        write_table(path, ["session_id", "age", "scanner", "dose"], rows)
    return maps


def test_a_sessions_own_value_wins_and_may_be_declared_a_category(sessions):
    flags, groups = ["--categorical", "scanner"], ["contrast", "session"]
    said = run(sessions, [1, "age", "scanner", "group"], flags=flags, groups=groups).err
    assert "age is taken from the sessions files" in said
    found = design(sessions, "ses-b")
    close(found["age"], AGES + np.arange(12))
    assert {"scanner[T.1]", "scanner[T.2]"} < set(found)


def test_one_odd_cell_in_a_sessions_file_is_named(sessions):
    assert "sub-04_sessions.tsv, column 'dose'" in run(sessions, [1, "dose"], code=65).err


def test_a_column_is_not_replaced_by_a_contrast_of_its_name(maps):
    effects = maps.add(maps.noise(), contrast="face")
    maps.add(maps.noise(), contrast="age")
    run(maps, [1, "age"])
    close(maps.read(contrast="face")[VOXEL], intercept_t(effects, AGES))
    assert "both a contrast and a column" in run(maps, [1, "age"], groups=[], code=65).err


def test_labels_keep_models_apart_and_without_one_leftovers_are_named(maps):
    maps.add(maps.noise())
    run(maps, [1, "age"])
    assert "still holds" not in run(maps, [1], flags=["--analysis-label", "plain"]).err
    assert "age" not in design(maps, "*model-plain")
    assert "still holds" in run(maps, [1]).err


def test_a_glob_that_matches_nothing_is_named_and_a_formula_may_span_tasks(maps):
    for task in "xy":
        maps.add(maps.noise(), f"task-{task}")
    factor = {"Name": "Factor", "Input": "task", "Constraint": "drop_one"}
    assert "'sex.*' matches nothing" in run(maps, [1, "task.*", "sex.*"], factor).err
    assert design(maps)["task.y"].sum() == 12


def test_participants_tsv_serves_when_a_map_has_no_session(sessions):
    for path in list(sessions.study.prep.rglob("*ses-b*.*")):
        path.unlink()
    shutil.rmtree(sessions.study.prep / "sub-01")
    sessions.add(sessions.noise()[:1])
    run(sessions, [1, "age"])
    close(design(sessions)["age"], AGES)
