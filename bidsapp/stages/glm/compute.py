"""A fit with what its files need to say about it, and its maps."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.derivatives.writer import Writer
from bidsapp.methods.arrays import Floats
from bidsapp.methods.regression import Fit
from bidsapp.stages.common.statmaps import discard_test, write_test
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.noise import about_dof


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`sidecar` is what all of the fit's files share, and `mean` a background for figures."""

    entities: Mapping[str, str]
    fit: Fit
    locations: Locations
    units: str
    mean: Floats
    sidecar: Mapping[str, Any]


def write_contrasts(
    writer: Writer, model: FittedModel, tests: Sequence[DesignContrast], threads: int
) -> dict[str, Floats]:
    """Write each contrast's maps, and give its z values by name."""
    labels = model.fit.design.labels

    def write(each: DesignContrast) -> Floats | None:
        entities = {**model.entities, "contrast": each.label}
        if each.weights is None:
            discard_test(writer, entities)
            return None
        sidecar = {
            **model.sidecar,
            **about_dof(model.fit),
            "Contrast": each.name,
            "ContrastExpression": each.expression,
            "ContrastWeights": [
                {labels[i]: row[i] for i in np.flatnonzero(row)} for row in each.weights
            ],
        }
        test = each.test(model.fit)
        write_test(writer, entities, model.locations, test, sidecar, model.units)
        return test.z.astype(np.float32)

    with ThreadPoolExecutor(threads) as pool:
        results = zip(tests, pool.map(write, tests), strict=True)
        return {each.name: z for each, z in results if z is not None}
