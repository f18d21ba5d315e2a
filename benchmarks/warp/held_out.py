"""Align real participants on some tasks, and score the alignment on others.

python benchmarks/warp/held_out.py [--fit even]

The command line fits the odd tasks' conditions in the cerebellar study's first half. The other
tasks' conditions in its second half are held out, and centred by themselves, since all 29 add up
to 0. Each participant's are correlated with the mean of the others': as they lie, smoothed, or
aligned and carried back to that participant through the fields that were written.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd

from bidsapp.methods.warp import held_out_benefit, make_warp_resampler
from bidsapp.run import main as boldalign


def read_field(folder: Path, direction: str) -> np.ndarray:
    """Read one of a participant's ITK fields, and turn it from LPS to RAS."""
    (path,) = folder.rglob(f"*_{direction}_mode-image_xfm.nii.gz")
    return nb.load(path).get_fdata()[:, :, :, 0] * [-1, -1, 1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", choices=["odd", "even"], default="odd")
    remainder = int(parser.parse_args().fit == "odd")
    data = Path(os.environ["BOLDALIGN_TEST_DATA"]) / "mdtb-cerebellum"
    conditions = pd.read_table(data / "conditions.tsv")
    fitted = conditions.task_num % 2 == remainder
    labels = sorted(path.name for path in data.glob("sub-*"))
    (mask_file,) = data.glob("*_mask.nii.gz")
    image = nb.load(mask_file)
    mask = image.get_fdata() > 0

    with tempfile.TemporaryDirectory() as out:
        flags = ["--stages", "register", "--session-label", "1", "--mask", str(mask_file)]
        flags += ["--no-report", "--register-contrast", *conditions.contrast[fitted]]
        if code := boldalign([str(data), out, "participant", *flags]):
            raise SystemExit(code)
        forward = [read_field(Path(out, x), "from-individual_to-reference") for x in labels]
        backward = [read_field(Path(out, x), "from-reference_to-individual") for x in labels]

    held, aligned = [], []
    for label, field in zip(labels, forward, strict=True):
        folder = data / label / "ses-2" / "func"
        paths = [next(folder.glob(f"*_contrast-{x}_*")) for x in conditions.contrast[~fitted]]
        maps = np.array([nb.load(path).get_fdata()[mask] for path in paths])
        held.append(maps - maps.mean(axis=0))
        moved = make_warp_resampler(field, mask, mask, image.affine).apply(held[-1])
        aligned.append(np.where(np.isnan(moved), held[-1], moved))

    scores, kept = [], []
    for i, own in enumerate(held):
        space = backward[i], forward[i], mask, image.affine
        plain = held_out_benefit(own, sum(held) - own, *space)
        warped = held_out_benefit(own, sum(aligned) - aligned[i], *space)
        scores.append({"none": plain.unaligned, **plain.smoothed, "warp": warped.aligned})
        kept.append({"none": 1, **plain.smoothed_variance_kept, "warp": warped.variance_kept})
    table = pd.DataFrame(scores)
    print(
        pd.DataFrame({"score": table.mean(), "variance kept": pd.DataFrame(kept).mean()}).round(3)
    )
    width = table.drop(columns=["none", "warp"]).mean().idxmax()
    print(
        f"{(table.warp > table[width]).sum()} of {len(table)} are above smoothing by {width:g} mm"
    )


if __name__ == "__main__":
    main()
