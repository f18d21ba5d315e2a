"""Names that a spreadsheet would take for formulas, from one stage's tables to the next stage."""

import shutil

import numpy as np
import pytest

from tests.studies import EVENTS, only, read_sidecar, read_table, write_json, write_table

pytestmark = pytest.mark.slow

PARCELS = ["+a", "'+a", "-b", "'c", "@d", "e"]
REGISTER = ["--stages", "register", "--roi", "0,0,0,30", "--reference", "01"]


def fit(study, boldalign, names):
    """Fit two conditions, and give the correlation of their estimates under white noise."""
    study.add_run(events=[(t, d, names[i % 2]) for i, (t, d, _) in enumerate(EVENTS)], noise=1.0)
    boldalign(*study.command(), "--noise", "ols")
    design = read_table(only(study.out, "*_design.tsv"))
    matrix = np.column_stack(list(design.values()))
    covariance = np.linalg.inv(matrix.T @ matrix)
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def noise_correlations(study, boldalign, source):
    boldalign(*study.command(), *REGISTER, f"--register-contrast={source}")
    sidecars = map(read_sidecar, study.out.rglob("*stat-effect_desc-registered*.gz"))
    return {each["Contrast"]: each["NoiseCorrelation"] for each in sidecars}


@pytest.mark.parametrize("names", [("+gain", "-loss"), ("+gain", "'+gain"), ("'gain", "=loss")])
def test_register_reads_its_own_design(study, boldalign, names):
    expected = fit(study, boldalign, names)
    assert noise_correlations(study, boldalign, names[0])[names[1]] == pytest.approx(expected)


def test_a_design_that_stored_an_apostrophe_unguarded_is_read(study, boldalign):
    expected = fit(study, boldalign, ("'+gain", "loss"))
    design = only(study.out, "*_design.tsv")
    design.write_text(design.read_text().replace("''+", "'+"))
    assert noise_correlations(study, boldalign, "loss")["'+gain"] == pytest.approx(expected)


def test_parcels_keep_their_names_from_series_to_edges(study, boldalign):
    people = [f"sub-{i:02d}" for i in range(12)]
    for who in people:
        path = study.path(study.prep, f"{who}_task-x", "seg-S_stat-mean_timeseries.tsv")
        write_table(path, PARCELS, study.rng.standard_normal((40, len(PARCELS))))
    write_json(study.prep / "task-x_timeseries.json", {"RepetitionTime": 2.0})
    rows = zip(people, *study.rng.standard_normal((2, len(people))), strict=True)
    write_table(study.raw / "participants.tsv", ["participant_id", "a", "b"], rows)
    boldalign(*study.command(), "--stages", "connectome")
    guarded = ["Node", "'+a", "''+a", "'-b", "'c", "'@d", "e"]
    assert list(read_table(only(study.out / "sub-00", "*relmat.tsv"))) == guarded

    group = *study.command("group"), "--stages", "nulledge", "--permutations", 0, "--traits", "a"
    boldalign(*group, "b")
    effect = only(study.out / "group", "*stat-effect_term-b_*relmat.tsv")
    assert list(read_table(effect)) == guarded

    rows = ([name, *row] for name, row in zip(PARCELS, np.add.outer(*[range(6)] * 2), strict=True))
    by_hand = write_table(study.root / "by-hand.tsv", ["Node", *PARCELS], rows)
    without_sidecar = shutil.copy(effect, study.root / "copied.tsv")
    for edge_map in (by_hand, without_sidecar):
        boldalign(*group, "--edge-map", edge_map)
        assert read_sidecar(only(study.out, "*nulledge_stats.tsv"))["Edges"] == 15
