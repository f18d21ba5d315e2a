"""A group's page in Chromium: its viewer and its tables, with hostile labels and no network."""

import io

import numpy as np
import pytest
from PIL import Image

from bidsapp.dataset.geometry import Layout, Locations, listed_grid
from bidsapp.dataset.meshes import MeshFiles, _fsaverage5
from bidsapp.report.blocks import Section, Table
from bidsapp.report.maps import Brain
from bidsapp.report.pages import store_section, write_page
from tests.report.browser import chromium
from tests.studies import only, read_image, write_image, write_json, write_table

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>'\"<!--"
AFFINE = np.array([[-3.0, 0, 0, 21], [0, 3, 0, -30], [0, 0, 3, 0], [0, 0, 0, 1]])
WARM, COLD = (2, 3, 2), (9, 8, 6)  # the voxels of two planted peaks
VERTEX = 4000


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path / "profile") as started:
        yield started


def write_maps(root):
    about = {"Name": "maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    write_json(root / "dataset_description.json", about)
    effect = np.zeros((12, 12, 9))
    effect[1:4, 2:5, 1:4], effect[WARM], effect[9:11, 8:10, 6:8], effect[COLD] = 4, 40, -4, -20
    rng, labels = np.random.default_rng(0), [f"sub-{i:02}" for i in range(12)]
    for who in labels:
        name = f"{who}_task-x_space-MNI152NLin6Asym_contrast-a_stat-effect_statmap.nii.gz"
        write_image(root / who / "func" / name, rng.normal(effect), AFFINE)
    write_table(root / "participants.tsv", ["participant_id"], [[who] for who in labels])


def surface_section():
    """Each hemisphere has a map of the same name, with a peak of its own."""
    blocks = []
    for structure, height in (("CortexLeft", 6.5), ("CortexRight", 7.5)):
        locations = Locations(listed_grid(10242, Layout("gifti", structure)), np.arange(10, 10242))
        brain = Brain(locations, "fsaverage5", MeshFiles(sources=(_fsaverage5(),)))
        values = np.where(locations.indices == VERTEX, height, 4.0)
        table = Table(HOSTILE, [HOSTILE], [[HOSTILE]], [brain.peak_place(HOSTILE, values)])
        blocks += [brain.figure(values, HOSTILE, name=HOSTILE), table]
    return Section(HOSTILE, blocks)


def warm_pixels(browser):
    """Count the viewer's red to yellow pixels, above its colour bar."""
    picture = Image.open(io.BytesIO(browser.one("#viewer canvas").screenshot_as_png))
    pixels = np.asarray(picture.convert("RGB"), dtype=int)[: int(0.8 * picture.height)]
    return int((pixels[..., 0] > pixels[..., 2] + 80).sum())


def test_the_viewer_and_the_tables_work_offline(browser, boldalign, tmp_path):
    out = tmp_path / "out"
    write_maps(tmp_path / "maps")
    boldalign(tmp_path / "maps", out, "group", "--permutations", 0, report=True)
    store_section(out, "group", "surface", surface_section())
    page = write_page(out, "group")
    z = read_image(only(out, "*_stat-z_statmap.nii.gz"))
    browser.load(page)
    for table in browser.all(".rows"):
        assert table.get_property("scrollWidth") <= table.get_property("clientWidth")

    # The clusters sort by size, as numbers, and each row keeps its place.
    table = browser.one("table[aria-label*='clusters at']")
    rows = table.find_elements("css selector", "tbody tr")
    browser.click(table.find_elements("css selector", "th")[1])
    cells = table.find_elements("css selector", "td:nth-child(2)")
    sizes = [int(cell.text) for cell in cells]
    assert sizes == sorted(sizes) and sizes[-2:] == [8, 27]
    readout = browser.one("#viewer output")
    browser.click(rows[1])
    assert readout.text == f"z = {z[COLD]:.2f} at -6, -6, 18 mm"
    assert warm_pixels(browser) == 0
    browser.click(rows[0])
    assert readout.text == f"z = {z[WARM]:.2f} at 15, -21, 6 mm"

    # A higher threshold leaves less of the cluster.
    whole, threshold = warm_pixels(browser), browser.one("#viewer input[type=number]")
    threshold.clear()
    threshold.send_keys(f"{z[WARM] - 0.1:.1f}")
    assert 0 < warm_pixels(browser) < whole / 4

    # A click in the picture moves the crosshair.
    before = readout.text
    browser.one("#viewer canvas").click()
    assert readout.text != before and readout.text.endswith(" mm")

    # The list switches maps, and so does a row of another section.
    options = browser.all("#viewer option")
    assert [x.text for x in options[-2:]] == [f"{HOSTILE} ({x} cortex)" for x in ("left", "right")]
    options[-2].click()
    browser.settle()
    assert readout.text == f"z = 6.50 at vertex {VERTEX}" and warm_pixels(browser) > 1000
    browser.click(browser.all("tr.place")[-1])
    assert readout.text == f"z = 7.50 at vertex {VERTEX}"

    assert browser.all("tr.place")[-1].text == HOSTILE == browser.all("h2")[-1].text
    assert not browser.all("img[src=x]") and len(browser.all("script")) == 2
    assert browser.errors() == []
    assert browser.requests() == [page.as_uri()]
