"""The sync stage on the inputs that break other tools, and under limits on memory and machines."""

import shutil

import numpy as np
import pytest

from bidsapp import compare
from bidsapp.stages.sync import inputs
from tests.stages.test_sync import (
    SIZE,
    TIMES,
    add,
    flat,
    participants,
    populate,
    series,
    summary,
    sync,  # noqa: F401
    synced,
    write_as,
)
from tests.studies import (
    AFFINE,
    SHAPE,
    only,
    read_image,
    read_sidecar,
    read_table,
    write_image,
    write_json,
    write_table,
)
from tests.test_cluster import cluster  # noqa: F401

pytestmark = pytest.mark.slow

# ruff: noqa: F811
PLAIN = ("--reference", "01", "--polort", 0, "--scaling", "none")


def test_each_runs_start_is_kept_and_dummy_scans_move_no_clock(study, sync):
    film = series(study.rng)
    for who, dummies, start in (("01", 0, 0.0), ("02", 3, 0.9)):
        values = film.copy()
        values[:dummies] = 5000
        name = add(study, who, values)
        write_json(study.bold(name, ".json"), {"RepetitionTime": 2, "StartTime": start})
        flags = np.eye(TIMES, 3, dtype=int) * bool(dummies)
        names = [f"non_steady_state_outlier0{i}" if dummies else f"x{i}" for i in range(3)]
        write_table(study.confounds(name), names, flags)
    sync(*PLAIN, "--dummy-scans", "auto", "--confounds", "none")
    about = read_sidecar(only(study.out / "sub-02", "*_bold.nii.gz"))
    assert (about["StartTime"], about["Runs"][0]["Volumes"]) == (6.9, [3, TIMES])
    assert summary(study)["r_before"][1] > 0.8


def test_sparse_runs_links_without_content_and_several_spaces_are_refused(study, sync):
    name = populate(study, 2)[1]
    bold, other = study.bold(name), study.path(study.prep, name, "space-T1w_desc-preproc_bold.nii")
    write_image(other, read_image(bold), tr=2)
    assert "Choose one with --space" in sync(code=64).err
    sync("--space", "MNI152NLin2009cAsym", "--dry-run")
    kept = bold.rename(study.root / "kept.nii.gz")
    assert "space-T1w" in sync(code=64).err  # each participant has one, but not the same
    other.unlink()
    bold.symlink_to(study.root / ".git/annex/objects/absent")
    err = sync(code=66).err
    assert str(bold) in err
    assert "datalad get" in err
    kept.replace(bold)
    write_json(study.bold(name, ".json"), {"VolumeTiming": list(range(TIMES))})
    assert "VolumeTiming" in sync(code=65).err
    assert not list(study.out.rglob("*desc-sync*"))


def test_gaps_in_confounds_and_a_row_too_many(study, sync):
    names, columns = populate(study, 2), ["csf", "csf_derivative1"]
    rows = study.rng.normal(size=(TIMES + 1, 2)).astype(object)
    rows[0, 1] = "n/a"
    for name in names:
        write_table(study.confounds(name), columns, rows[:TIMES])
    flags, path = (*PLAIN, "--confounds", *columns), study.confounds(names[1])
    sync(*flags)
    assert summary(study)["dof"].tolist() == [TIMES - 3] * 2
    write_table(path, columns, rows)
    err = sync(*flags, code=65).err
    assert all(str(x) in err for x in (path.name, study.bold(names[1]).name, TIMES, TIMES + 1))
    rows[7, 0] = "n/a"
    write_table(path, columns, rows[:TIMES])
    err = sync(*flags, code=65).err
    assert all(word in err for word in (path.name, "'csf'", "row 8"))


def test_sessions_and_runs_are_joined_each_with_its_own_confounds(study, sync):
    spike, drift = np.eye(TIMES)[5], study.rng.normal(size=TIMES)
    tables = [{"csf": drift, "spike0": spike}, {"other": spike, "csf": drift[::-1]}]
    for session, table in enumerate(tables, 1):
        values = series(study.rng) + 9 * table["csf"][:, None]
        name = add(study, f"01_ses-{session}", values, "_run-1")
        path = study.confounds(name.replace("run-1", "run-01"))
        write_table(path, table, np.column_stack(list(table.values())))
    name = add(study, "02", series(study.rng, 2 * TIMES))
    write_table(study.confounds(name), ["csf"], study.rng.normal(size=(2 * TIMES, 1)))
    sync(*PLAIN, "--confounds", "csf", "spike*")
    assert summary(study)["runs"].tolist() == [2, 1]
    assert summary(study)["dof"].tolist() == [35, 38]
    first, second = np.split(synced(study, "01"), 2)
    for removed in (drift @ first, spike @ first, drift[::-1] @ second):
        assert np.abs(removed).max() < 1e-3
    assert np.abs(spike @ second).max() > 1


def test_masks_are_intersected_on_grids_that_differ_by_rounding(study, sync):
    near = AFFINE + np.pad(np.full((3, 1), 1e-4), ((0, 1), (3, 0)))
    for name, lost, affine in zip(populate(study, 2), (3, 50), (AFFINE, near), strict=True):
        write_image(study.bold(name), read_image(study.bold(name)), affine, tr=2)
        write_image(study.mask(name), (np.arange(SIZE) != lost).reshape(SHAPE), affine)
    sync(*PLAIN)
    assert np.flatnonzero(flat(study.out, "*_desc-sync_mask.nii.gz") == 0).tolist() == [3, 50]
    assert np.flatnonzero(np.isnan(synced(study, "01")[0])).tolist() == [3, 50]


def test_an_uncovered_parcel_is_left_out_and_another_order_is_refused(study, sync):
    values = series(study.rng).astype(object)
    write_as("table", study, "01", values)
    values[:, 7] = "n/a"
    write_as("table", study, "02", values)
    assert "1 of 120 locations are left out" in sync(*PLAIN).err
    found = read_table(only(study.out / "sub-01", "*_timeseries.tsv"))
    assert [name for name, column in found.items() if np.isnan(column).any()] == ["p7"]
    path = only(study.prep / "sub-02", "*.tsv")
    path.write_text(path.read_text().replace("p0\tp1\t", "p1\tp0\t"))
    assert "different grids" in sync(*PLAIN, code=65).err


def test_centred_data_are_not_scaled_and_the_user_is_told(study, sync):
    values = series(study.rng)
    centred = values - values.mean(axis=0)
    add(study, "01", centred)
    add(study, "02", values)
    assert "The data of sub-01 are centred" in sync(*PLAIN[:4]).err
    np.testing.assert_allclose(synced(study, "02"), 100 * centred / values.mean(axis=0), atol=1e-4)
    add(study, "02", centred)
    assert "The data are centred" in sync(*PLAIN[:4]).err
    np.testing.assert_allclose(synced(study, "02"), centred, atol=1e-4)


def test_participants_are_joined_by_id_and_levels_of_any_spelling_are_told_apart(study, sync):
    populate(study, 10)
    levels, path = ["a", "été b", "été-b"], study.raw / "participants.tsv"
    rows = [[f"sub-{i:02}", levels[i % 3]] for i in range(1, 10)]
    flags = ("--sync-variable", "kind", "--sync-tests", "template", "--permutations", 0)
    found = []
    for table in (rows, [["sub-99", "a"], ["sub-10", "n/a"], *rows[::-1]]):
        write_table(path, ["participant_id", "kind"], table)
        assert "left out of the tests: sub-10" in sync(*flags, "--sync-method", "permutation").err
        maps = study.out.rglob("*stat-effect*.gz")
        found.append({read_sidecar(x)["Term"]: read_image(x).ravel() for x in maps})
    own = np.array([flat(study.out / who, "*distance*.gz") for who, _ in rows])
    for each in found:
        for start, level in enumerate(levels[1:]):
            want = own[start::3].mean(axis=0) - own[2::3].mean(axis=0)
            np.testing.assert_allclose(each[f"kind {level}"], want, atol=1e-5)


def test_a_test_that_the_reference_makes_impossible_stops_before_the_work(study, sync):
    populate(study, 4)
    participants(study, 4)
    flags = ("--sync-variable", "age", "--sync-tests", "template", "--dry-run")
    sync(*flags)
    assert "needs 4 participants" in sync(*flags, "--reference", "01", code=65).err


@pytest.mark.parametrize(("memory", "threads"), [("350M", 1), ("8G", 2)])
def test_memory_limits_the_participants_held_at_once(study, sync, monkeypatch, memory, threads):
    populate(study, 2)
    seen, clean = [], inputs.clean_group
    monkeypatch.setattr(inputs, "clean_group", lambda *x: seen.append(x[-1].threads) or clean(*x))
    sync(*PLAIN, "--nprocs", 2, "--mem", memory)
    assert seen == [threads]


def test_two_tasks_are_synchronised_side_by_side_in_one_folder(study, sync):
    populate(study, 2)
    for path in list(study.prep.rglob("*task-x*")):
        shutil.copy(path, path.with_name(path.name.replace("task-x", "task-y")))
    sync(*PLAIN, "--nprocs", 2, "--mem", "8G")
    first, second = sorted((study.out / "sub-02").rglob("*_rotation.tsv"))
    assert first.read_bytes() == second.read_bytes()
    assert len(list(study.out.rglob("*_desc-sync_stats.tsv"))) == 2
    assert not list(study.out.rglob(".unfinished-*"))


def test_a_cluster_gives_the_local_bytes(study, sync, cluster):
    populate(study, 5)
    participants(study, 5)
    for reference in ("template", "representative"):
        flags = ("--reference", reference, "--sync-variable", "age", "--permutations", 20)
        sync(*flags)
        local = study.out.rename(study.root / reference)
        sync(*flags, "--scheduler", cluster[0].scheduler.address)
        assert compare.main([str(local), str(study.out), "--exact"]) == 0
        assert not list(study.out.rglob("boldalign-sync-*"))
        shutil.rmtree(study.out)
