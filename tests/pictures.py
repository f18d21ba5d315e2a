"""Make the pictures of the README and the tutorial from the demo's results.

    boldalign-demo demo
    python -m tests.pictures demo

The tutorial's are cut out of the reports, which needs Chromium.
"""

import sys
import tempfile
from io import BytesIO
from pathlib import Path

import nibabel as nb
import numpy as np
from matplotlib import pyplot as plt
from nilearn import datasets, plotting
from PIL import Image

from bidsapp.report.canvas import BLUE, GREY, ORANGE
from bidsapp.report.colours import Scale
from tests.report.browser import chromium
from tests.studies import only, read_table

DOCS = Path(__file__).parents[1] / "docs"
# Each picture's page, words in its section's title, and the words that its caption starts with.
CUTS = {
    "participant-map": ("sub-01.html", "First level", "faceVsHouse, uncorrected"),
    "residuals": ("sub-06.html", "First level", "Carpet plot"),
    "participants": ("group.html", "Summary", "Those who need a look"),
    "clusters": ("group.html", "Second level", "The 12 largest"),
    "group-map": ("group.html", "registered", "Only what passes"),
    "benefit": ("sub-01.html", "Functional alignment", "Higher is better"),
}
SLICE_MM = -14
LABELS = {
    "FFA": ((43, -52), (72, -70)),
    "OFA": ((41, -80), (62, -100)),
    "PPA": ((26, -42), (68, 20)),
}


def save(png, path):
    """Write a picture in 256 colours, which makes it a third of the size."""
    path.parent.mkdir(exist_ok=True)
    picture = Image.open(BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def draw_slice(axes, group, desc, scale):
    """Draw the group's t in the clusters that pass correction by their mass."""
    t, p = (
        nb.load(only(group, f"*faceVsHouse_stat-{stat}{desc}_statmap.nii.gz"))
        for stat in ("t", "pFweMass")
    )
    passing = p.get_fdata() < 0.05
    shown = nb.Nifti1Image(np.where(passing, t.get_fdata(), 0), t.affine)
    display = plotting.plot_stat_map(
        shown,
        datasets.load_mni152_template(),
        [SLICE_MM],
        display_mode="z",
        axes=axes,
        threshold=scale.threshold,
        vmax=scale.limit,
        cmap=scale.colours,
        colorbar=False,
        black_bg=False,
        dim=0,
        annotate=False,
        resampling_interpolation="nearest",
    )
    return display.axes[SLICE_MM].ax, passing.sum()


def draw_scores(axes, group):
    table = read_table(only(group, "*desc-benefit_stats.tsv"))
    scores = np.array([table[x] for x in ("unaligned", "smoothed", "aligned")])
    axes.plot(scores, color="#c5cad3", zorder=0)
    for i, colour in enumerate((GREY, ORANGE, BLUE)):
        axes.scatter([i] * scores.shape[1], scores[i], color=colour)
    names = ("By anatomy", "Smoothed", "By function")
    axes.set_xticks(
        range(3), [f"{x}\n{r:.2f}" for x, r in zip(names, scores.mean(axis=1), strict=True)]
    )
    axes.locator_params("y", nbins=4)
    axes.set(xlim=(-0.4, 2.4), ylabel="r with the others' mean map")


def readme_picture(group):
    plt.rcParams["font.size"] = 11
    figure, scale = plt.figure(figsize=(11, 4)), Scale("t, faces against houses", 5.4, 15, True)
    for left, desc, title in ((0, "", "anatomy"), (0.27, "_desc-registered", "function")):
        axes, count = draw_slice(figure.add_axes((left, 0.06, 0.27, 0.84)), group, desc, scale)
        figure.text(left + 0.135, 0.93, f"Aligned by {title}", ha="center", size=13)
        figure.text(
            left + 0.135, 0.03, f"{count} voxels pass by cluster mass", ha="center", size=10
        )
        axes.text(-66, 55, "L")
    for name, (area, label) in LABELS.items():
        axes.annotate(
            name, area, label, ha="center", arrowprops={"arrowstyle": "-"}, annotation_clip=False
        )
    scale.draw(figure, (0.56, 0.2, 0.012, 0.6))
    draw_scores(figure.add_axes((0.73, 0.15, 0.25, 0.72)), group)
    figure.text(0.86, 0.93, "Agreement on a held-out task", ha="center", size=13)
    png = BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def cut_out(browser, page, title, caption):
    browser.load(page)
    section = f"//section[contains(h2, '{title}')]"
    figure = f"{section}//img[starts-with(@alt, '{caption}')]"
    table = f"{section}//table[starts-with(@aria-label, '{caption}')]"
    element = browser.driver.find_element("xpath", f"{figure} | {table}")
    browser.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    return element.screenshot_as_png


def main(out):
    save(readme_picture(out / "group"), DOCS / "demo.png")
    with tempfile.TemporaryDirectory() as profile, chromium(profile) as browser:
        browser.driver.set_window_size(1600, 1100)
        for name, (page, title, caption) in CUTS.items():
            save(cut_out(browser, out / page, title, caption), DOCS / "pictures" / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() / "out")
