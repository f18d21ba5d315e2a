"""Nodes that fit time series: transformations in sequence, and what later runs find."""

import json

import numpy as np
import pytest

from tests.stages.test_model import (
    BOTH,
    FACES,
    FACTOR,
    GAINS,
    HEADER,
    TIMES,
    convolved,
    design,
    higher,
    run,
    run_node,
    standard,
)
from tests.studies import (
    EVENTS,
    only,
    read_sidecar,
    spm_response,
    write_image,
    write_json,
    write_table,
)

pytestmark = pytest.mark.slow

DELAYS = np.array([0.4, 1.9, 1.1, 0.7, 1.6, 0.9])
HANDS = np.array([1, 2, 2, 1, 1, 2])
GAPS = ["n/a", 0, 2, 5, 1, 3]
FILTER = {"Name": "Filter", "Input": "gain", "By": "trial_type", "Query": "trial_type == 'face'"}
PERSON = higher("Subject", "person", ["subject", "contrast"], Model={"Type": "meta"})


@pytest.fixture
def fit(study, boldalign):
    """Model the variable v that some steps make of a run's events."""
    study.add_run()
    rows = zip(EVENTS, GAINS, DELAYS, HANDS, GAPS, strict=True)
    rows = [(*event, *more, event[0] + 2) for event, *more in rows]
    write_table(study.events(), [*HEADER, "rt", "hand", "gap", "answer"], rows)

    def steps(*instructions, flags=(), code=0):
        node = run_node(*instructions, x=["v", 1], Model={"HRF": {"Variables": ["v"]}})
        return run(study, boldalign, [node], "participant", *flags, code=code)

    return steps


def residual(values, other, rows):
    return np.where(rows, values - other * np.polyfit(other[rows], values[rows], 1)[0], 0)


def step(name, source="v", **arguments):
    return {"Name": name, "Input": source, "Output": "v", **arguments}


@pytest.mark.parametrize(
    ("steps", "heights"),
    [
        (
            [{**FILTER, "Output": "v"}, step("Orthogonalize", Other="rt")],
            residual(GAINS, DELAYS, FACES == 1),
        ),
        (
            [step("Orthogonalize", "gain", Other="gap")],
            residual(GAINS, np.array([0, *GAPS[1:]]), np.arange(6) > 0),
        ),
        (
            [step("Orthogonalize", "gain", Other="rt", Groupby="hand")],
            residual(GAINS, DELAYS, HANDS == 1) + residual(GAINS, DELAYS, HANDS == 2),
        ),
        ([step("Demean", "gain", Groupby="hand")], GAINS - np.where(HANDS == 1, 11 / 3, 7 / 3)),
        ([step("Replace", "hand", Replace={"1": -1, "2": 1})], HANDS),
        (
            [step("Replace", "hand", Replace=[{"Key": 1, "Value": -1}, {"Key": 2, "Value": 1}])],
            2 * HANDS - 3,
        ),
        (
            [step("Replace", "trial_type", Replace={"face": 3, "house": 1}), step("Demean")],
            2 * FACES - 1,
        ),
        ([step("Filter", "gain", By="gap", Query="gap != 0")], GAINS * (np.arange(6) > 1)),
        ([{"Name": "Convolve", "Input": "gain"}, step("Rename", "gain")], GAINS),
        ([step("Replace", "hand", Replace=[{"Key": 2, "Value": "n/a"}])], HANDS == 1),
        ([step("Lag", "gap"), step("Not")], np.arange(6) == 2),
        ([step("Copy", "gain"), step("Product", ["v", "rot_x"], Output="ppi")], GAINS),
        (
            [
                {"Name": "Convolve", "Input": "rt"},
                step("Copy", ["rt", "gain"], Output=["other", "v"]),
            ],
            GAINS,
        ),
    ],
)
def test_each_event_keeps_its_own_values(study, fit, steps, heights):
    fit(*steps)
    np.testing.assert_allclose(design(study)["v"], convolved(heights), atol=1e-4)


def test_assigned_onsets_are_shifted_too(study, fit):
    assign = step("Assign", "answer", Target="gain", TargetAttr="onset")
    fit(assign, flags=["--onset-shift=-3"])
    parts = (x * spm_response(TIMES, t - 1, 6) for (t, *_), x in zip(EVENTS, GAINS, strict=True))
    np.testing.assert_allclose(design(study)["v"], sum(parts), atol=1e-4)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([FILTER, step("Sum", ["gain", "rt"])], "needs the same rows in gain, rt"),
        ([{**FACTOR, "Constraint": "helmert"}], "no Constraint 'helmert'"),
        ([{"Name": "Delete", "Input": "rot_x"}, step("Copy", "rot_x")], "no variable 'rot_x'"),
        ([{"Name": "Select", "Input": "gain"}, step("Copy", "rot_x")], "no variable 'rot_x'"),
    ],
)
def test_what_would_pair_or_replace_wrongly_is_refused(fit, steps, words):
    assert words in fit(*steps, code=65).err


def test_an_intercept_is_not_lost_to_polort(study, boldalign):
    study.add_run()
    result = run(study, boldalign, [standard()], "participant", "--polort", -1, code=65)
    assert "X has an intercept" in result.err


def test_a_flag_that_repeats_its_default_overrides_the_file_on_a_second_run(study, boldalign):
    study.add_run()
    nodes = [standard(Model={"Software": {"boldalign": {"onset-shift": -4}}})]
    run(study, boldalign, nodes)
    assert study.effect("trialTypeFace") < 1.5
    run(study, boldalign, nodes, "participant", "--onset-shift", 0)
    assert study.effect("trialTypeFace") == pytest.approx(2, abs=0.01)


def test_another_tasks_file_leaves_the_first_ones_results(study, boldalign):
    for task in "xy":
        study.add_run(f"sub-01_task-{task}")
    for task in "xy":
        run(study, boldalign, [standard()], Input={"task": [task]})
    assert len(list(study.out.rglob("*Face_stat-effect_statmap.nii.gz"))) == 2


def test_a_persons_map_is_not_made_from_a_failed_runs_earlier_one(study, boldalign):
    for name in ("sub-01_task-x_run-1", "sub-01_task-x_run-2"):
        study.add_run(name)
    filters = write_json(study.root / "filter.json", {"bold": {"desc": "preproc"}})
    run(study, boldalign, [standard(), PERSON], "participant", "--bids-filter-file", filters)
    person = only(study.out, "*node-person*Face_stat-effect_statmap.nii.gz")
    before = person.read_bytes()
    flags = ["--stages", "decode", "--decode-maps", f"face={person}"]
    assert "circular" in boldalign(*study.command(), *flags).err

    write_table(study.confounds(name), ["rot_x"], [["n/a"]] * 80)
    nodes = [standard(x=[*BOTH, "rot_x", 1]), PERSON]
    assert "run-2 node-run, which failed" in run(study, boldalign, nodes, code=65).err
    assert person.read_bytes() == before


def test_one_persons_equivalent_file_serves_another_with_more_sessions(study, boldalign):
    events = [(onset, 6.0, ("0.25", "0.5")[i % 2]) for i, (onset, *_) in enumerate(EVENTS)]
    for name in ("sub-01_ses-1_task-x", "sub-02_ses-1_task-x", "sub-02_ses-2_task-x"):
        study.add_run(name, noise=1.0)
        rows = [(*event, x) for event, x in zip(events, GAINS, strict=True)]
        write_table(study.events(name), HEADER, rows)
    boldalign(*study.command(), "--modulate", "gain", "--noise", "ols")
    model, again = only(study.out / "sub-01", "*_smdl.json"), study.root / "again"
    boldalign(study.raw, again, "participant", "-d", study.prep, "--model", model)
    assert len(read_sidecar(only(again / "sub-02", "*_design.tsv"))["Runs"]) == 2


def test_an_equivalent_file_says_where_it_falls_short(study, boldalign):
    study.add_run(events=[x for x in EVENTS if x[2] == "face"])
    study.add_run("sub-02_task-x_run-1")
    for name, events in (("01", EVENTS[::2]), ("02", EVENTS)):
        rows = [(*event, x) for event, x in zip(events, GAINS, strict=False)]
        write_table(study.events(f"sub-{name}_task-x_run-1"), HEADER, rows)
    flags = ["--modulate", "face=gain", "--volumes", ":45", "--noise", "ols"]
    assert "centres face:gain on all events" in boldalign(*study.command(), *flags).err
    about = json.loads(only(study.out / "sub-01", "*_smdl.json").read_text())["Description"]
    assert "cannot give: house" in about


def test_a_confound_stays_one_when_it_is_transformed_with_events(study, boldalign, fit):
    steps = {"Name": "Demean", "Input": ["gain", "rot_x"]}, {"Name": "Convolve", "Input": "gain"}
    run(study, boldalign, [run_node(*steps, x=["gain", "rot_x", 1])])
    assert list(design(study)) == ["gain", "run1_poly0", "run1_rot_x"]


def test_splits_parts_may_be_lacking_and_go_by_either_name(study, boldalign, fit):
    parts = ["gain.face", "gain.house", "gain.trial_type[tool]"]
    study.add_run("sub-02_task-x_run-1", [(9.0, 6.0, "tool")])
    steps = (
        {"Name": "Split", "Input": "gain", "By": "trial_type"},
        {"Name": "Convolve", "Input": parts},
    )
    both = {"Name": "both", "ConditionList": parts[:2], "Weights": [1, 1], "Test": "t"}
    nodes = [run_node(*steps, x=[*parts, 1], Contrasts=[both])]
    run(study, boldalign, nodes, "participant", "--participant-label", "01")
    for typo in ("gain.hosue", "gain.trial_type[House]"):
        nodes = [run_node(*steps, x=[typo, 1])]
        assert "did you mean 'house'" in run(study, boldalign, nodes, code=64).err
    weights = {f"gain.trial_type[{x}]": 1 for x in ("face", "house")}
    assert read_sidecar(study.map("both"))["ContrastWeights"] == [weights]


def test_every_run_has_the_studys_reference_level_or_fails(study, boldalign):
    for number, loads in ((1, [5, 10, 20] * 2), (2, [10, 20] * 3)):
        study.add_run(name := f"sub-01_task-x_run-{number}")
        rows = [(*event, x) for event, x in zip(EVENTS, loads, strict=True)]
        write_table(study.events(name), HEADER, rows)
    steps = [{"Name": "Factor", "Input": "gain", "Constraint": "drop_one"}]
    nodes = [run_node(*steps, {"Name": "Convolve", "Input": "gain.*"}, x=["gain.*", 1]), PERSON]
    assert "lacks its reference level '5'" in run(study, boldalign, nodes, code=65).err
    assert list(design(study)) == ["gain.10", "gain.20", "run1_poly0"]
    about = read_sidecar(only(study.out, "*node-person*gain10_stat-effect_statmap.nii.gz"))
    assert "run-2 node-run failed" in str(about["Warnings"])


def test_a_persons_node_hides_neither_another_model_nor_a_run_counted_twice(study, boldalign):
    for name in ("01_ses-a", "01_ses-b", "02_ses-a", "02_ses-b"):
        study.add_run(f"sub-{name}_task-x", noise=1.0)
    group = higher("Dataset", "group", ["contrast"])
    nodes = [standard(x=[BOTH[0], 1]), PERSON, group]
    run(study, boldalign, nodes)
    assert "same options and model" not in run(study, boldalign, nodes, "group").err
    other = [standard(x=[BOTH[0], "rot_x", 1]), PERSON, group]
    run(study, boldalign, other, "participant", "--participant-label", "02")
    assert "same options and model" in run(study, boldalign, nodes, "group").err
    run(study, boldalign, nodes, "participant", "--session-label", "a")
    assert "both come from" in run(study, boldalign, nodes, "group", code=65).err


def test_contrasts_of_one_run_are_not_taken_for_independent_in_silence(study, boldalign):
    study.add_run()
    apart = {"Name": "apart", "ConditionList": BOTH, "Weights": [1, -1], "Test": "t"}
    person = higher(
        "Subject", "person", ["subject"], BOTH, Model={"Type": "meta"}, Contrasts=[apart]
    )
    assert "as if they were independent" in run(study, boldalign, [standard(), person]).err


def test_a_factors_level_may_be_split(study, boldalign, fit):
    fit(FACTOR, {"Name": "Split", "Input": BOTH[0], "By": "hand"}, step("Copy", f"{BOTH[0]}.2"))
    np.testing.assert_allclose(design(study)["v"], convolved(FACES * (HANDS == 2)), atol=1e-4)


def test_each_task_has_a_reference_level_of_its_own(study, boldalign):
    study.add_run()
    study.add_run(
        "sub-01_task-y", [(t, d, {"face": "go", "house": "stop"}[x]) for t, d, x in EVENTS]
    )
    steps = {**FACTOR, "Constraint": "drop_one"}, {"Name": "Convolve", "Input": "trial_type.*"}
    run(study, boldalign, [run_node(*steps, x=["trial_type.*", 1])])
    assert study.map("trialTypeHouse").exists() and study.map("trialTypeStop").exists()


@pytest.mark.parametrize("jobs", [[["01", "02", "03"]], [["01", "02"], ["03"]]])
def test_a_person_who_lacks_a_condition_keeps_the_other(study, boldalign, jobs):
    for who, events in (("01", EVENTS), ("02", EVENTS), ("03", EVENTS[::2])):
        study.add_run(f"sub-{who}_task-x", events)
    person = higher("Subject", "person", ["subject"], ["trial_type.*"], Model={"Type": "meta"})
    nodes = [standard(), person, higher("Dataset", "group", ["contrast"])]
    for labels in jobs:
        said = run(study, boldalign, nodes, "participant", "--participant-label", *labels).err
    assert "no HRF" not in said
    run(study, boldalign, nodes, "group")
    assert len(read_sidecar(study.map("trialTypeFace", who="group"))["Participants"]) == 3


def test_a_contrast_that_differs_among_people_is_refused_through_their_node(study, boldalign):
    for who, weights in (("01", [1, -1]), ("02", [-1, 1])):
        study.add_run(f"sub-{who}_task-x")
        apart = {"Name": "apart", "ConditionList": BOTH, "Weights": weights, "Test": "t"}
        nodes = [standard(Contrasts=[apart]), PERSON, higher("Dataset", "group", ["contrast"])]
        run(study, boldalign, nodes, "participant", "--participant-label", who)
    assert "differ in SourceExpressions" in run(study, boldalign, nodes, "group", code=65).err


def test_a_stray_file_costs_no_finished_result(study, boldalign):
    for name in ("sub-01_task-x_run-1", "sub-02_task-x_run-1", "sub-02_task-x_run-2"):
        values = study.add_run(name)
    run(study, boldalign, [standard()])
    before = sorted(study.out.rglob("*.nii.gz"))
    write_image(study.bold(name, ".nii"), values, tr=2)
    run(study, boldalign, [standard()], code=65)
    assert sorted(study.out.rglob("*.nii.gz")) == before


def test_a_models_maps_inherit_nothing_from_a_fit_by_flags(study, boldalign):
    for who in ("01", "02"):
        study.add_run(f"sub-{who}_task-x", noise=1.0)
    boldalign(*study.command(), "--participant-label", "01", "--contrast", "trialTypeFace=face")
    nodes = [standard(), PERSON, higher("Dataset", "group", ["contrast"])]
    for level in ("participant", "group"):
        assert "same options" not in run(study, boldalign, nodes, level).err


@pytest.mark.parametrize("x", [BOTH, BOTH[1:]])
def test_a_person_with_no_test_left_is_passed_over(study, boldalign, x):
    for who, events in (("01", EVENTS), ("02", EVENTS[::2])):
        study.add_run(f"sub-{who}_task-x", events)
    test = {"Name": "own", "ConditionList": BOTH[1:], "Weights": [1], "Test": "t"}
    person = higher("Subject", "person", ["subject"], x, Model={"Type": "meta"}, Contrasts=[test])
    assert "sub-02 has no trial_type.house" in run(study, boldalign, [standard(), person]).err
    assert only(study.out, "*-own_stat-t_statmap.nii.gz").name.startswith("sub-01")


def test_a_confound_in_a_formula_is_no_condition_though_its_name_holds_one(study, boldalign):
    study.add_run()
    rows = [(*event, gain) for event, gain in zip(EVENTS, GAINS, strict=True)]
    write_table(study.events(), [*HEADER[:3], "x"], rows)
    model = {"Formula": "1 + x * rot_y + rot_x", "HRF": {"Variables": ["x"]}}
    run(study, boldalign, [run_node(x=["x", 1], Model=model)])
    sidecars = study.out.rglob("*_stat-effect_statmap.json")
    assert {json.loads(path.read_text())["Contrast"] for path in sidecars} == {"x", "x:rot_y"}
