"""The warp's section of a participant's report."""

from collections.abc import Sequence

import numpy as np

from bidsapp.errors import listing
from bidsapp.report.blocks import Block, Figure, Paragraph, Section
from bidsapp.report.canvas import WIDTH, finish, new_canvas
from bidsapp.report.slices import upright
from bidsapp.stages.register.benefit import Assessment
from bidsapp.stages.register.benefit_report import benefit_blocks, titled
from bidsapp.stages.register.dependence import Dependence
from bidsapp.stages.register.report import targets_table
from bidsapp.stages.register.warp.compute import WarpResult
from bidsapp.stages.register.warp.inputs import WarpFiles
from bidsapp.stages.register.warp.runs import short_names

_TITLE = "Functional alignment"
_SLICES = 5


def _slices(result: WarpResult, rows: dict[str, np.ndarray], caption: str, signed: bool) -> Figure:
    """Draw each of the `rows` (voxel of the mask,) in the same axial slices."""
    domain = result.data.domain
    locations = domain.locations(domain.region)
    mask, affine = upright(domain.grid, locations.frame(np.ones(len(locations)), 0))
    xs, ys, zs = np.nonzero(mask)
    levels = np.unique(np.quantile(zs, np.linspace(0.1, 0.9, _SLICES), method="nearest"))
    box = slice(xs.min(), xs.max() + 1), slice(ys.min(), ys.max() + 1)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    tall = (np.ptp(ys) + 1) * spacing[1] / ((np.ptp(xs) + 1) * spacing[0])
    side = min((WIDTH - 1.2) / _SLICES, 2.4 / tall)
    canvas = new_canvas(len(rows) * max(side * tall, 0.9) + 0.5, side * len(levels) + 1.2)
    panels = canvas.subplots(len(rows), len(levels), squeeze=False)
    for line, (name, values) in zip(panels, rows.items(), strict=True):
        volume = upright(domain.grid, locations.frame(values))[0]
        limit = float(np.percentile(np.abs(np.nan_to_num(values)), 99.5)) or 1.0
        colours, lowest = ("RdBu_r", -limit) if signed else ("viridis", 0.0)
        for panel, level in zip(line, levels, strict=True):
            plane, aspect = volume[(*box, level)].T, spacing[1] / spacing[0]
            drawn = panel.imshow(
                plane, colours, vmin=lowest, vmax=limit, origin="lower", aspect=aspect
            )
            panel.set(xticks=[], yticks=[], facecolor="#c9ccd1")
        line[0].set_ylabel(name)
        canvas.colorbar(drawn, ax=line.tolist(), pad=0.015, aspect=8)
    for panel, level in zip(panels[0], levels, strict=True):
        panel.set_title(f"{(affine @ [xs.mean(), ys.mean(), level, 1])[2]:z.0f} mm")
    return finish(canvas, f"{caption} Left is on the left.")


def _change_figure(names: Sequence[str], result: WarpResult) -> list[Figure]:
    """Show the feature in which the reference varies most, before and after."""
    data, region = result.data, result.data.domain.region
    shared = np.isfinite(data.own) & np.isfinite(data.reference)
    if not shared.any():
        return []
    spreads = [
        x[at].std() if at.any() else -1 for x, at in zip(data.reference, shared, strict=True)
    ]
    row = int(np.argmax(spreads))
    own = np.full(region.shape, np.nan)
    own[region] = data.own[row]
    after = result.resampler(np.isfinite(own)).effect(own)[region]
    name = names[row] if len(names) == len(data.own) else f"Feature {row + 1}"
    caption = (
        f"{name}, which the warp was fitted to. It must come to resemble the reference, so this "
        "shows what was moved, and not that it helped."
    )
    rows = {"before": data.own[row], "after": after, "reference": data.reference[row]}
    return [_slices(result, rows, caption, signed=True)]


def _movement(result: WarpResult) -> list[Block]:
    warp, distances = result.warp, result.distances
    jacobian = warp.jacobian[result.data.domain.region]
    text = (
        f"The {len(distances)} voxels were moved by {distances.mean():.1f} mm on average, and "
        f"{distances.max():.1f} mm at most. The Jacobian, or change of volume, ranges from "
        f"{jacobian.min():.2f} to {jacobian.max():.2f}. The median posterior SD is "
        f"{np.median(result.sd):.1f} mm along an axis."
    )
    caption = (
        "How far each voxel was moved, and the posterior SD of that, in mm. Where the SD is at "
        f"or above the prior's {warp.prior.sd:.2g} mm, the data say little."
    )
    rows = {"moved": distances, "SD": result.sd}
    return [Paragraph(text), _slices(result, rows, caption, signed=False)]


def _methods(files: WarpFiles, result: WarpResult) -> str:
    data, prior = result.data, result.warp.prior
    names = listing(short_names(files.names))
    return (
        f"The participant was aligned on {names} to the {data.description}, within "
        f"the {data.domain.description}, by a nonlinear extension of Bayesian functional "
        "registration (Wang et al. 2022). The warp was the flow of a stationary velocity field "
        "(Arsigny et al. 2006) with a Gaussian-process prior centred on the anatomical alignment, "
        f"whose SD of {prior.sd:.2g} mm and length of {prior.length:.2g} mm were chosen by "
        "cross-validation. Maps were resampled by trilinear interpolation at the posterior mode."
    )


def section(
    files: WarpFiles,
    dependences: Sequence[Dependence],
    result: WarpResult,
    assessment: Assessment | None,
) -> Section:
    """Say whether the warp helped, show what it moved, and list which maps may be tested."""
    if files.maps.is_reference:
        text = "This participant is the reference, so their transform is the identity."
        return Section(_TITLE, [Paragraph(text), targets_table(dependences)])
    blocks = [
        *benefit_blocks(assessment),
        *_movement(result),
        *_change_figure(files.names, result),
        targets_table(dependences),
    ]
    return Section(titled(_TITLE, assessment), blocks, _methods(files, result))
