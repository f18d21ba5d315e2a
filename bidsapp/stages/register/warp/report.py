"""The warp's section of a participant's report."""

from collections.abc import Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.lineage import without_marks
from bidsapp.dataset.templateflow import template_space
from bidsapp.report.blocks import Block, Figure, Heading, Paragraph, Section
from bidsapp.report.maps import Brain
from bidsapp.stages.common.wording import in_prose
from bidsapp.stages.register.benefit import Assessment
from bidsapp.stages.register.benefit_report import benefit_blocks, titled
from bidsapp.stages.register.dependence import Dependence
from bidsapp.stages.register.report import targets_table
from bidsapp.stages.register.warp.compute import WarpResult
from bidsapp.stages.register.warp.runs import short_names

_TITLE = "Functional alignment"


def _change_figure(result: WarpResult, brain: Brain) -> list[Figure]:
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
    name = data.names[row] if len(data.names) == len(data.own) else f"Feature {row + 1}"
    caption = (
        f"{name}, which the warp was fitted to. It must come to resemble the reference, so this "
        "shows what was moved, and not that it helped."
    )
    rows = {"Reference": data.reference[row], "Before": data.own[row], "After": after}
    return [brain.comparison({"feature": rows}, caption)]


def _movement(result: WarpResult, brain: Brain) -> list[Block]:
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
    groups = {"mm": {"Distance moved": distances}, "SD (mm)": {"Posterior SD": result.sd}}
    return [Paragraph(text), brain.comparison(groups, caption)]


def _methods(result: WarpResult) -> str:
    data, prior = result.data, result.warp.prior
    names = in_prose(short_names(data.names))
    return without_marks(
        f"The participant was aligned on {names} to the {data.maps.reference.description}, "
        f"within the {data.domain.description}, by a nonlinear extension of Bayesian "
        f"functional registration (Wang et al. 2022), in boldalign {__version__}. "
        "The warp was the flow of a stationary velocity field "
        "(Arsigny et al. 2006) with a Gaussian-process prior centred on the anatomical alignment, "
        f"whose SD of {prior.sd:.2g} mm and length of {prior.length:.2g} mm were chosen by "
        "cross-validation. Maps were resampled by trilinear interpolation at the posterior mode."
    )


def section(
    dependences: Sequence[Dependence], result: WarpResult, assessment: Assessment | None
) -> Section:
    """Say whether the warp helped, show what it moved, and list which maps may be tested."""
    if result.data.maps.is_reference:
        text = "This participant is the reference, so their transform is the identity."
        return Section(_TITLE, [Paragraph(text), targets_table(dependences)])
    domain = result.data.domain
    brain = Brain(domain.locations(domain.region), template_space(result.data.maps.entities))
    blocks = [
        *benefit_blocks(assessment),
        Heading("What was moved"),
        *_movement(result, brain),
        *_change_figure(result, brain),
        Heading("Registered maps"),
        targets_table(dependences),
    ]
    return Section(titled(_TITLE, assessment), blocks, _methods(result))
