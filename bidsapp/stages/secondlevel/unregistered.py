"""The first test on the maps as they were before functional registration, for comparison."""

from dataclasses import replace

import numpy as np

from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.stages.secondlevel.compute import SecondLevelResults, UnregisteredFit, fit_rows
from bidsapp.stages.secondlevel.inputs import read_unregistered


def fit_unregistered(results: SecondLevelResults, threads: int) -> UnregisteredFit | None:
    """Fit the unregistered maps at the same locations, if there are such maps."""
    analysis, after = results.analysis, results.data
    if not analysis.unregistered or analysis.repeats > 1:
        return None
    have_variances = all(each.variance for row in analysis.unregistered for each in row.maps)
    if after.variances is not None and not have_variances:
        warn("The unregistered maps have no variances, so the report does not compare them.")
        return None
    try:
        before = read_unregistered(analysis, after)
    except DataError as error:
        warn(f"The report does not compare the unregistered maps. {error}")
        return None
    moved = (np.abs(before.effects - after.effects) > 0).sum(axis=0) > 0  # a NaN is no change
    first = replace(analysis, tests=analysis.tests[:1])
    fit = fit_rows(first, before.effects, before.variances, before.dof, threads)
    return UnregisteredFit(before.effects, fit.tests[0], moved)
