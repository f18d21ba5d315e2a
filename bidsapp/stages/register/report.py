"""The register stage's section of a person's report."""

import numpy as np

from bidsapp.methods.registration import Registration
from bidsapp.report.blocks import Block, Paragraph, Section, Table
from bidsapp.stages.register import figures
from bidsapp.stages.register.outputs import Outcome

_TITLE = "Functional registration"
_WANG = (
    "Wang G, Datta A, Lindquist MA (2022). Bayesian functional registration of fMRI activation "
    "maps. Annals of Applied Statistics 16:1676-1699."
)
_HOFFMAN = (
    "Hoffman MD, Gelman A (2014). The no-U-turn sampler: adaptively setting path lengths in "
    "Hamiltonian Monte Carlo. Journal of Machine Learning Research 15:1593-1623."
)
_VEHTARI = (
    "Vehtari A, Gelman A, Gabry J (2017). Practical Bayesian model evaluation using leave-one-out "
    "cross-validation and WAIC. Statistics and Computing 27:1413-1432."
)
_VECCHIA = (
    "Vecchia AV (1988). Estimation and model identification for continuous spatial processes. "
    "Journal of the Royal Statistical Society B 50:297-312."
)


def _verdict(outcome: Outcome, fit: Registration) -> str:
    if fit.converged:
        result = f"The region was moved by {outcome.displacement:.1f} mm on average."
    else:
        result = (
            f"THE FIT IS DOUBTFUL ({'; '.join(fit.problems)}), so this participant keeps their "
            "anatomical alignment, and stays in group tests."
        )
    if fit.prior.source == "anatomy":
        prior = (
            f"The prior is centred on anatomy, and the {fit.voxels[0]} voxels count as "
            f"{fit.effective_voxels:.0f} independent ones."
        )
    elif fit.prior.source == "landmarks":
        prior = f"The prior comes from {len(fit.prior.matches)} matched landmarks."
    else:
        prior = f"The prior comes from an intensity search, because {fit.prior.reason}."
    return (
        f"{result} {prior} The largest R-hat is {fit.fit.rhat:.3f}, the smallest effective sample "
        f"is {fit.fit.ess:.0f}, and {fit.fit.divergences} of {fit.fit.draws} transitions diverged."
    )


def _estimates(fit: Registration) -> Table:
    rows = list(zip(fit.names, fit.mean.tolist(), *fit.interval().tolist(), strict=True))
    unused = "" if fit.converged else " These estimates were not applied."
    return Table(
        "From the reference to this participant, with 95% intervals. Shifts are in mm and "
        f"rotations in radians; b scales this participant's map to the reference.{unused}",
        ("parameter", "mean", "lower", "upper"),
        rows[: len(rows) // 2],
    )


def _uses(outcome: Outcome) -> Table:
    rows = []
    for each, link in zip(outcome.task.targets, outcome.dependences, strict=True):
        status = "circular" if link.circular else "doubtful" if link.doubtful else "independent"
        entities = each.effect.entities
        scan = " ".join(f"{k}-{entities[k]}" for k in ("ses", "task", "run") if k in entities)
        rows.append((each.contrast, scan, link.correlation, status))
    return Table(
        "The registered maps. A group test is valid only for those whose noise is independent of "
        "the map that estimated the transform.",
        ("contrast", "of", "noise correlation", "for a test"),
        rows,
    )


def _model_text(fit: Registration, posterior: str) -> str:
    if posterior == "anatomical":
        return (
            "The model was adapted to have a heavy-tailed prior centred on the anatomical "
            "alignment, and a likelihood that whitens spatially correlated noise (Vecchia 1988) "
            "and is tempered to its effective number of voxels."
        )
    lambdas = ", ".join(f"{x:g}" for x in fit.fit.lambdas)
    text = f"The Gibbs posterior had the regularisation weights {lambdas}"
    if any(not trial.problems for trial in fit.trials):
        text += f", chosen by PSIS-LOO (Vehtari et al. 2017) from {len(fit.trials)} fits"
    if posterior == "calibrated":
        text += ". Intervals were calibrated for correlated residuals by a sandwich estimate"
    return text + "."


def _methods(outcome: Outcome, fit: Registration) -> str:
    task = outcome.task
    return (
        f"The {task.sources[0].contrast} map was registered in {outcome.own.ndim}D to the "
        f"{task.reference.description}, within the {outcome.reader.domain.description}, by "
        "Bayesian functional registration (Wang et al. 2022). "
        f"{_model_text(fit, task.settings.posterior)} The posterior was sampled by NUTS (Hoffman "
        f"and Gelman 2014) in {task.settings.chains} chains of {task.settings.draws} draws. Maps "
        "were resampled by kriging at the posterior mean, or left in anatomical alignment if the "
        "fit was doubtful."
    )


def section(outcome: Outcome) -> Section:
    fit, domain, own = outcome.fit, outcome.reader.domain, outcome.own
    if not fit:
        text = "This person is the reference, so their transform is the identity."
        return Section(_TITLE, [Paragraph(text), _uses(outcome)])
    after = outcome.resampler(np.isfinite(own)).effect(own)
    blocks: list[Block] = [
        Paragraph(_verdict(outcome, fit)),
        figures.match_figure(domain, outcome.reference, own, fit),
        figures.change_figure(domain, (outcome.reference, own, after), fit),
        _estimates(fit),
        figures.density_figure(fit),
        *([figures.selection_figure(fit)] if fit.trials else []),
        _uses(outcome),
    ]
    third = _VECCHIA if fit.prior.source == "anatomy" else _VEHTARI
    return Section(_TITLE, blocks, _methods(outcome, fit), (_WANG, _HOFFMAN, third))
