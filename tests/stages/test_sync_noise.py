"""The sync stage where the tested variable goes with noise, motion or censoring."""

import numpy as np
import pytest
from scipy import stats

from tests.stages.test_sync import TIMES, add, flat, series, sync  # noqa: F401
from tests.studies import only, read_sidecar, write_table

pytestmark = pytest.mark.slow

# ruff: noqa: F811
FLAGS = ("--sync-variable", "group", "--confounds", "none", "--permutations", 99)


def cohort(study, groups, displacements=None, noise=None):
    """Each participant's framewise displacement is a list for the volumes after the first."""
    for i in range(len(groups)):
        name = add(study, f"{i:02}", series(study.rng, noise=noise[i] if noise else 0.5))
        if displacements and displacements[i]:
            rows = [["n/a"], *([value] for value in np.resize(displacements[i], TIMES - 1))]
            write_table(study.confounds(name), ["framewise_displacement"], rows)
    rows = [[f"sub-{i:02}", group] for i, group in enumerate(groups)]
    write_table(study.raw / "participants.tsv", ["participant_id", "group"], rows)


def sidecar(study, test="Pairwise", term="groupB"):
    return read_sidecar(only(study.out, f"*stat-t_term-{term}_desc-sync{test}*.gz"))


def test_a_noisier_group_passes_for_different_only_where_the_outputs_say_so(study, sync):
    cohort(study, "ab" * 7, noise=[0.3, 2.5] * 7)
    assert "'group b' goes with overall fit" in sync(*FLAGS).err
    assert (flat(study.out, "*stat-p_*Pairwise*.gz") <= 0.05).mean() <= 0.07
    assert sidecar(study)["Levels"] == "multiplicative"
    assert (flat(study.out, "*stat-p_*Template*.gz") <= 0.05).mean() > 0.5
    assert "cannot tell a noisier group" in sidecar(study, "Template")["Limitation"]
    sync(*FLAGS, "--sync-levels", "additive")
    assert (flat(study.out, "*stat-p_*Pairwise*.gz") <= 0.05).mean() > 0.3
    assert "cannot tell a noisier group" in sidecar(study)["Limitation"]


def test_motion_and_censoring_are_warned_of_in_log_sidecar_and_report(study, sync):
    moved = [[0.1 + i / 100] * 5 + [0.9 if i % 2 else 0.1] for i in range(8)]
    cohort(study, "ab" * 4, moved)
    err = sync(*FLAGS, "--fd-threshold", 0.5, report=True).err
    about, page = sidecar(study), (study.out / "group.html").read_text()
    for text in (err, " ".join(about["Warnings"]), page):
        assert "goes with motion" in text
        assert "goes with censoring" in text
        assert "Could not check" not in text
    assert "can still pass for a difference" in page
    expected = stats.pearsonr([0, 1] * 4, [np.resize(x, TIMES - 1).mean() for x in moved])
    motion = about["QualityChecks"][0]
    assert (motion["R"], motion["P"]) == pytest.approx(tuple(expected))


def test_balanced_motion_gives_no_warning(study, sync):
    cohort(study, "ab" * 4, [[0.1 * (1 + i // 2)] for i in range(8)])
    err = sync(*FLAGS).err
    assert "with motion" not in err
    assert "with censoring" not in err
    outcomes = [each["Outcome"] for each in sidecar(study)["QualityChecks"]]
    assert outcomes[:2] == ["no clear link", "the same for everyone"]


def test_a_category_is_checked_against_the_one_that_it_is_compared_with(study, sync):
    cohort(study, "abc" * 3, [[0.1], [0.2], [0.3]] * 3)
    assert "'group b' goes with motion" in sync(*FLAGS, "--sync-tests", "template").err


@pytest.mark.parametrize(
    ("displacements", "said", "count"),
    [
        (None, "with motion for any participant", 0),
        ([[0.1], [0.2], [0.2], [0.1], ["high"], ["n/a"]], "with motion for sub-04, sub-05", 4),
        ([[0.1], [0.2], *[None] * 4], "the 2 participants who have it are too few", 2),
    ],
)
def test_motion_that_cannot_be_checked_is_said(study, sync, displacements, said, count):
    cohort(study, "ab" * 3, displacements)
    assert said in sync(*FLAGS, "--sync-tests", "template").err
    assert sidecar(study, "Template")["QualityChecks"][0]["Count"] == count
