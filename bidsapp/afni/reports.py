"""What 3dDeconvolve prints: a design's precision, and the fit of a single series."""

from collections.abc import Iterator, Sequence

import numpy as np

from bidsapp.afni.buckets import Bucket
from bidsapp.afni.outputs import Brick
from bidsapp.afni.xmat import AfniModel
from bidsapp.methods.design import Term
from bidsapp.methods.diagnostics import unit_errors
from bidsapp.methods.distributions import f_to_p_z, t_to_p_z
from bidsapp.methods.regression import Fit


def _lags(term: Term) -> list[str]:
    """Name a term's coefficients as AFNI prints them: h[ 0], h[ 1] and so on."""
    return [f"h[{term.first_index + j:2d}]" for j in range(len(term.labels))]


def precision_report(model: AfniModel) -> Iterator[str]:
    """Yield the lines of -nodata: each estimate's standard error under unit white noise."""
    design = model.design
    errors = unit_errors(design, np.eye(len(design.labels)))
    for term in design.terms:
        if term.kind != "drift":
            yield f"\nStimulus: {term.name} "
            for name, error in zip(_lags(term), errors[design.slices[term.name]], strict=True):
                yield f"  {name} norm. std. dev. = {error:8.4f}"
    for label, rows in model.glts:
        yield f"\nGeneral Linear Test: {label} "
        for j, error in enumerate(unit_errors(design, rows)):
            yield f"  LC[{j}] norm. std. dev. = {error:8.4f} "


def _lines(names: Sequence[str], bricks: Sequence[Brick]) -> Iterator[str]:
    """Print pairs of sub-bricks: an estimate with its t for each name, then R^2 with F."""
    values = np.nan_to_num([values[0] for _, values in bricks]).astype(float)
    for j, (tag, _) in enumerate(bricks[1::2]):
        size, statistic = values[2 * j], values[2 * j + 1 : 2 * j + 2]
        dof = [int(number) for number in tag.parameters]
        if tag.statistic == "Ttest":
            left, right = f"{names[j]} coef", f"{names[j]} t-st"
            p = t_to_p_z(statistic, dof[0])[0]
        else:
            left, right = "R^2", f"F[{dof[0]:2d},{dof[1]:3d}]"
            p = f_to_p_z(statistic, dof[0], dof[1])[0]
        numbers = f"{left:>10} = {size:10.4f}    {right:>10} = {statistic[0]:10.4f}"
        yield f"{numbers}    p-value  = {p[0]:12.4e} "


def series_report(fit: Fit, model: AfniModel) -> Iterator[str]:
    """Yield the lines of -input1D: the statistics of each term, the full model, and each test."""
    bucket = Bucket(fit, t=True, f=True, r=True)
    for term in fit.design.terms:
        drift = term.kind == "drift"
        title = "Stimulus" if term.kind == "signal" else "Baseline"
        yield f"\n{title}: {'' if drift else term.name} "
        yield from _lines(term.labels if drift else _lags(term), bucket.term(term))
    yield f"\nFull Model: \n       MSE = {fit.variance[0]:10.4f} "
    yield from _lines((), bucket.full())
    for label, rows in model.glts:
        yield f"\nGeneral Linear Test: {label} "
        yield from _lines([f"LC[{j}]" for j in range(len(rows))], bucket.tests([(label, rows)]))
