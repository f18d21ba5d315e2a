"""The opening of a group's page: its measures against a planted truth, and its rule."""

import base64
import re
import shutil
from html import unescape

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.report.blocks import Finding, ParticipantQuality, Section
from bidsapp.report.pages import store_section, write_page
from bidsapp.stages.common.quality import QUALITY, carried_quality, summarise_runs
from bidsapp.stages.secondlevel import values as plots
from tests.stages.test_secondlevel import PARAMETRIC, Maps
from tests.studies import (
    MOTION,
    SHAPE,
    only,
    read_image,
    read_sidecar,
    write_image,
    write_json,
    write_table,
)


def participants_in(page):
    """The table's rows by participant. `marked` names the highlighted columns."""
    table = next(x for x in page.read_text().split("<table") if "<th>Look at</th>" in x)
    header, rows = re.findall("<th>(.*?)</th>", table), {}
    for line in re.findall(r"<tr>(<td.*?)</tr>", table, re.DOTALL):
        cells = dict(zip(header, re.findall(r"<td.*?</td>", line), strict=True))
        row = {title: unescape(re.sub("<.*?>", "", cell)) for title, cell in cells.items()}
        row["marked"] = {title for title, cell in cells.items() if "flagged" in cell}
        row["link"] = "".join(re.findall('href="(.*?)"', line))
        rows[row["Participant"]] = row
    return rows


def page_of(root, *groups):
    for i, group in enumerate(groups):
        section = Section(f"part {i}", [], "", [Finding("<i>x", 3, "Nothing.")], group)
        store_section(root, "group", f"stage_{i}", section)
    return write_page(root, "group")


def test_each_rule_marks_its_participant_and_no_other(tmp_path):
    usual = {"motion": 0.5, "censored": 0.25, "coverage": 0.9, "tsnr": 100.0, "fit": 0.01}
    faults = {"motion": 0.51, "censored": 0.26, "coverage": 0.89, "tsnr": 59.0}
    group = [
        ParticipantQuality(f"sub-{name}", usual | {name: value}, warnings=[f"{value} are lost"])
        for name, value in faults.items()
    ]
    group += [
        ParticipantQuality("sub-fine", usual, alignment="converged", warnings=["7 are lost"]),
        ParticipantQuality("sub-warned", usual, warnings=["7 are lost", "A run is left out."]),
        ParticipantQuality("sub-stuck", usual, alignment="identity"),
        ParticipantQuality("sub-odd", {"misfit": 2.0, "sync": -0.001}, outlying=["misfit"]),
        ParticipantQuality("sub-absent", {"motion": np.nan}),
    ]
    better = [ParticipantQuality("sub-motion", usual), ParticipantQuality("sub-tsnr", usual)]
    page = page_of(tmp_path, group, better)
    rows = participants_in(page)
    assert {name[4:]: row["marked"] for name, row in rows.items()} == {
        "motion": {"Motion (mm)"},
        "censored": {"Censored"},
        "coverage": {"Coverage"},
        "tsnr": {"tSNR"},
        "warned": {"Warnings"},
        "stuck": {"Alignment"},
        "odd": {"Misfit"},
        "fine": set(),
        "absent": set(),
    }
    assert (rows["sub-motion"]["Motion (mm)"], rows["sub-tsnr"]["tSNR"]) == ("0.51", "59.0")
    assert rows["sub-odd"]["Sync r"] == "0.00"
    assert list(rows)[-2:] == ["sub-absent", "sub-fine"]
    text = page.read_text()
    assert "7 of the 9 participants need a look" in text and "<i>" not in text
    assert '<a href="#section-3">part 1</a>' in text and '"section-3">\n<h2>part 1' in text


KEYS = st.sampled_from([QUALITY, "Runs", "Warnings", "Volumes", "Censored", "TemporalSNR"])
LEAVES = st.none() | st.integers(-1, 9) | st.text(max_size=2)
JSON = st.recursive(
    LEAVES, lambda x: st.lists(x, max_size=2) | st.dictionaries(KEYS, x), max_leaves=6
)


@settings(max_examples=25)
@given(JSON, st.lists(JSON, max_size=3))
def test_a_damaged_record_gives_no_error_and_carrying_twice_changes_nothing(damage, runs):
    sidecars = [{QUALITY: damage}, {QUALITY: {"Runs": dict(zip("abc", runs, strict=False))}}]
    carried = carried_quality(sidecars)
    assert carried_quality([carried, *sidecars]) == carried
    assert all(isinstance(x, float) for x in summarise_runs(carried[QUALITY]).values())


@pytest.mark.slow
def test_measures_reach_a_group_in_another_folder_through_a_models_nodes(study, boldalign):
    series = {}
    for who, motion, noise in (("01", 0.1, 1), ("02", 0.2, 4), ("03", 0.6, 1), ("04", 0.1, 1)):
        name = f"sub-{who}_task-x_run-1"
        series[who] = study.add_run(name, noise=noise)
        displacement = np.where(np.arange(80) >= 72, 2.0, motion)
        confounds = np.column_stack([study.rng.normal(size=(80, 6)), displacement])
        write_table(study.confounds(name), [*MOTION, "framewise_displacement"], confounds)
    last = {"Model": {"X": [1], "Type": "glm"}, "DummyContrasts": {"Test": "t"}}
    first = {"X": ["trial_type.face", 1], "Type": "glm"}
    first["HRF"] = {"Variables": ["trial_type.face"], "Model": "spm"}
    contrast = {"Contrasts": ["trial_type.face"], "Test": "t"}
    nodes = [
        {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"], "Model": first},
        {"Level": "Subject", "Name": "one", "GroupBy": ["subject", "contrast"], **last},
        {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], **last},
    ]
    nodes[0]["DummyContrasts"], nodes[1]["Model"] = contrast, {"X": [1], "Type": "meta"}
    content = {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": nodes}
    model = "--model", write_json(study.root / "model-m_smdl.json", content)
    boldalign(*study.command(), *model, "--fd-threshold", 1)
    (study.out / "sub-02.html").touch()
    for path in (study.out / "sub-04").rglob("*.json"):  # as the first release left them
        write_json(path, {k: v for k, v in read_sidecar(path).items() if k != QUALITY})
    group = study.root / "group"
    folders = "--derivatives", study.prep, study.out
    boldalign(study.raw, group, "group", *folders, *model, *PARAMETRIC, report=True)

    rows = participants_in(group / "group.html")
    kept = series["02"][..., :72]
    tsnr = np.median(kept.mean(axis=-1) / kept.std(axis=-1))
    r2 = read_image(only(study.out / "sub-02", "*node-run_stat-rsquared*.nii.gz"))
    assert float(rows["sub-02"]["tSNR"]) == pytest.approx(tsnr, abs=0.06)
    assert float(rows["sub-02"]["Fit"]) == pytest.approx(np.percentile(r2, 99), abs=0.006)
    assert (rows["sub-02"]["Motion (mm)"], rows["sub-02"]["Censored"]) == ("0.38", "10.0%")
    assert "tSNR" in rows["sub-02"]["marked"] and rows["sub-03"]["marked"] == {"Motion (mm)"}
    assert (rows["sub-02"]["link"], rows["sub-01"]["link"]) == ("../out/sub-02.html", "")
    assert {rows["sub-04"][x] for x in ("Motion (mm)", "Censored", "tSNR", "Fit")} == {"n/a"}


@pytest.mark.slow
def test_other_tools_maps_and_the_values_in_their_clusters(study, boldalign, monkeypatch):
    maps, drawn, draw = Maps(study, boldalign), [], plots._draw
    monkeypatch.setattr(plots, "_draw", lambda *given: (drawn.append(given[1:3]), draw(*given)))
    blob = np.indices(SHAPE)[0] < 2
    effects = maps.noise() + np.multiply.outer(np.arange(12) >= 5, 20 * blob)
    effects[0, 5] = np.nan
    maps.add(effects, Quality={"Runs": {"x": {"Volumes": 9, "Censored": 1}}}, Warnings=["x"])
    shutil.rmtree(study.prep / "sub-12")
    (study.raw / "sub-12").mkdir()
    maps.run("--formula", "group", *PARAMETRIC, report=True)

    rows = participants_in(study.out / "group.html")
    assert (rows["sub-01"]["Coverage"], rows["sub-01"]["Look at"]) == ("83.3%", "coverage")
    assert rows["sub-12"]["Look at"].startswith("left out: has no")
    assert {row[x] for row in rows.values() for x in ("Censored", "Warnings")} == {"n/a"}
    axis, values = next(each for each in drawn if len(each[0].groups) == 2)
    assert [axis.groups[i] for i in axis.x] == ["control"] * 5 + ["patient"] * 6
    np.testing.assert_allclose(values, effects[:11, blob].mean(axis=1), atol=1e-5)
    pictures = re.findall(r"svg\+xml;base64,([^\"]*)", maps.page())
    assert any(b"Selected by this same test" in base64.b64decode(x) for x in pictures)


@pytest.mark.slow
def test_a_failed_job_marks_its_earlier_findings_until_they_hold_again(study, boldalign, tmp_path):
    maps = Maps(study, boldalign)
    maps.add(maps.noise())
    maps.run(*PARAMETRIC, report=True)
    assert "Outdated" not in maps.page()
    empty = write_image(tmp_path / "empty.nii.gz", np.zeros(SHAPE))
    maps.run(*PARAMETRIC, "--mask", empty, report=True, code=65)
    summary, section = maps.page().split("<section")[1:]
    assert "Outdated: Second level" in summary and "from an earlier run" in section
    assert "skipped" in maps.run(*PARAMETRIC, report=True).err
    assert "Outdated" not in maps.page()
