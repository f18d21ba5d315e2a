"""A group's page in Chromium: its viewer and its tables, with hostile labels and no network."""

import io

import numpy as np
import pytest
from PIL import Image

from bidsapp.dataset.geometry import Layout, Locations, listed_grid
from bidsapp.dataset.meshes import MeshFiles, _fsaverage5
from bidsapp.dataset.structures import find_structures
from bidsapp.report.blocks import Heading, Section, Table
from bidsapp.report.canvas import finish, new_canvas
from bidsapp.report.maps import Brain
from bidsapp.report.pages import store_section, write_page
from tests.report.browser import chromium
from tests.studies import only, read_image, write_image, write_json, write_table

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>'\"<!--"
AFFINE = np.array([[-3.0, 0, 0, 21], [0, 3, 0, -30], [0, 0, 3, 0], [0, 0, 0, 1]])
WARM, COLD = (2, 3, 2), (9, 8, 6)  # the voxels of two planted peaks
VERTEX = 4000
PLACES = {  # in mm, on the right hemisphere
    "fusiform": (40, -50, -20),
    "orbitofrontal": (22, 35, -18),
    "motor": (38, -20, 62),
    "precuneus": (5, -58, 40),
}
YELLOW = (255, 255, 0)  # the end of the colour bar


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as started:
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


def viewer_pixels(browser):
    """Give the viewer's pixels (row, column, 3), above its colour bar."""
    picture = Image.open(io.BytesIO(browser.one("#viewer canvas").screenshot_as_png))
    return np.asarray(picture.convert("RGB"), dtype=int)[: int(0.8 * picture.height)]


def warm_pixels(browser):
    """Count the viewer's red to yellow pixels."""
    pixels = viewer_pixels(browser)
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
    assert browser.one("#viewer .analysis").text == browser.all("h2")[1].text

    # Closed and opened again, it draws as before, and WebGL has no complaint.
    before = warm_pixels(browser)
    browser.one("#viewer .close").click()
    browser.await_frames()
    assert not browser.one("#viewer").is_displayed()
    browser.click(rows[0])
    assert warm_pixels(browser) == before and browser.errors() == []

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
    assert browser.one("#viewer .analysis").text == HOSTILE
    browser.click(browser.all("tr.place")[-1])
    assert readout.text == f"z = 7.50 at vertex {VERTEX}"

    assert browser.all("tr.place")[-1].text == HOSTILE == browser.all("h2")[-1].text
    assert not browser.all("img[src=x]") and len(browser.all("script")) == 2
    assert browser.errors() == []
    assert browser.requests() == [page.as_uri()]


def test_a_click_turns_a_peak_to_the_reader_in_the_colour_of_the_bar(browser, tmp_path):
    locations = Locations(listed_grid(10242, Layout("gifti", "CortexRight")), np.arange(10242))
    meshes = MeshFiles(sources=(_fsaverage5(),))
    brain, mesh = Brain(locations, "fsaverage5", meshes), find_structures(locations, meshes)[0].mesh
    blocks = []
    for name, mm in PLACES.items():
        vertex = np.linalg.norm(mesh.coordinates - mm, axis=1).argmin()
        patch = np.linalg.norm(mesh.inflated - mesh.inflated[vertex], axis=1) < 12
        table = Table(name, ["place"], [[name]], [brain.place(name, vertex)])
        blocks += [brain.figure(6.0 * patch, name, name=name), table]
    store_section(tmp_path, "group", "surface", Section("Patches", blocks))
    browser.load(write_page(tmp_path, "group"))

    areas = []
    for row in browser.all("tr.place"):
        browser.click(row)
        areas.append((np.abs(viewer_pixels(browser) - YELLOW).max(axis=2) < 12).sum())
    # The patches are alike, so one that is hidden, aslant or shaded shows less of the bar's yellow.
    assert len(areas) == len(PLACES) and min(areas) > max(200, 0.6 * max(areas))
    assert browser.errors() == []


def test_saved_figures_have_their_resolution_and_a_telling_name(browser, tmp_path):
    figure = finish(new_canvas(1, 2), "Uncorrected, p < 0.001. More words.")
    blocks = [Heading("Earlier"), Heading("../Häuser: a\\b <i>" + " long" * 60), figure]
    store_section(tmp_path, "group", "a", Section("Second level: task x, registered", blocks))
    browser.load(write_page(tmp_path, "group"))
    svg_button, png_button = browser.all("figcaption button")
    svg = browser.save(svg_button, tmp_path / "saved", "*.svg")
    png = browser.save(png_button, tmp_path / "saved", "*.png")

    heading = "Häuser-a-b-i" + "-long" * 5
    name = f"group_Second-level-task-x-registered_{heading}_Uncorrected-p-0-001"
    assert svg.stem == png.stem == name
    with Image.open(png) as picture:
        assert picture.size == (600, 300)
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        picture.verify()  # the checksums
    assert browser.errors() == []
