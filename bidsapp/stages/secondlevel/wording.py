"""The paragraph for a paper's methods, with its references."""

from collections.abc import Iterator

from bidsapp import __version__
from bidsapp.dataset.maps import is_negligible, shared_noise
from bidsapp.errors import listing
from bidsapp.stages.secondlevel.compute import Results
from bidsapp.stages.secondlevel.outputs import FAMILY_WISE

_REFERENCES = {
    "Holmes and Friston 1998": "Holmes AP, Friston KJ (1998). Generalisability, random effects "
    "and population inference. NeuroImage 7:S754.",
    "Johansen 1980": "Johansen S (1980). The Welch-James approximation to the distribution of the "
    "residual sum of squares in a weighted linear regression. Biometrika 67:85-92.",
    "Chen et al. 2012": "Chen G, Saad ZS, Nath AR, Beauchamp MS, Cox RW (2012). FMRI group "
    "analysis combining effect estimates and their variances. NeuroImage 60:747-765.",
    "Knapp and Hartung 2003": "Knapp G, Hartung J (2003). Improved tests for a random effects "
    "meta-regression with a single covariate. Statistics in Medicine 22:2693-2710.",
    "Meier 1953": "Meier P (1953). Variance of a weighted mean. Biometrics 9:59-73.",
    "Greenhouse and Geisser 1959": "Greenhouse SW, Geisser S (1959). On methods in the analysis "
    "of profile data. Psychometrika 24:95-112.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. "
    "Journal of the Royal Statistical Society B 57:289-300.",
    "Winkler et al. 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). "
    "Permutation inference for the general linear model. NeuroImage 92:381-397.",
    "Smith and Nichols 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: "
    "addressing problems of smoothing, threshold dependence and localisation in cluster inference. "
    "NeuroImage 44:83-98.",
}
_ESTIMATORS = {
    "ols": "by ordinary least squares (Holmes and Friston 1998)",
    "mixed": "by mixed effects, with weights from the first-level variances and a REML estimate of "
    "the variance between people (Chen et al. 2012), and adjusted standard errors (Knapp and "
    "Hartung 2003)",
    "fixed": "by fixed effects, with weights from the maps' variances and their degrees of freedom "
    "summed",
}


def _model(results: Results) -> Iterator[str]:
    analysis = results.analysis
    yield f"The maps were those of {listing(dict.fromkeys(x.contrast for x in analysis.maps))}."
    if any(each.moved for each in analysis.maps):
        source = "other data"
        if any(each.circular for each in analysis.maps):
            source = "the tested maps themselves, which is circular"
        elif not is_negligible(shared_noise(analysis.maps)):
            source = "data that may share noise with the tested maps"
        yield f"They were functionally registered, with transforms estimated from {source}."
    if unmoved := analysis.at_identity:
        yield (
            f"For {len(unmoved)} of the participants the fit was doubtful, and the identity "
            "transform was used instead."
        )
    if moved := analysis.doubtfully_moved:
        yield f"For {len(moved)} of the participants a transform of doubtful convergence was used."
    if several := [own for row in analysis.rows for _, own in row.parts if len(own) > 1]:
        weighted = all(each.variance for own in several for each in own)
        how = "combined by fixed effects" if weighted else "averaged"
        yield f"A person's repeated maps were first {how}."
    if len(weights := analysis.rows[0].weights) > 1:
        what = "mean of" if min(weights) > 0 else "differences between"
        yield f"The {what} {len(weights)} conditions within each person entered the model."
    count, who = len(set(analysis.units)), "maps" if analysis.within_participant else "people"
    yield (
        f"A linear model with the columns {listing(analysis.columns)} was fitted to the effects of "
        f"{count} {who} {_ESTIMATORS[analysis.estimator]}, in boldalign {__version__}."
    )
    if analysis.effective_dof:
        yield "The standard errors allowed for the weights being estimated (Meier 1953)."
    if (results.data.count < count).any():
        least = results.data.minimum
        yield f"Each location was analysed with the {who} that had it, if at least {least} did."
    if analysis.repeats > 1:
        yield "Degrees of freedom were corrected for sphericity (Greenhouse and Geisser 1959)."


def _variances(results: Results) -> Iterator[str]:
    """Say which tests had which variance groups."""
    tests: dict[tuple[tuple[str, ...], int], list[str]] = {}
    for test in results.analysis.tests:
        count = len(set(test.groups.labels))
        tests.setdefault((test.groups.factors, count), []).append(test.name)
    for (factors, count), names in tests.items():
        if factors:
            yield (
                f"Tests of {listing(names)} allowed unequal variances in {count} groups formed by "
                f"{' and '.join(factors)}, with Welch's degrees of freedom (Johansen 1980)."
            )
        elif len(results.analysis.columns) > 1 and results.analysis.estimator != "fixed":
            yield f"Tests of {listing(names)} assumed equal variances."


def _sides(results: Results) -> Iterator[str]:
    alternative, kinds = results.analysis.inference.alternative, {x.kind for x in results.tests}
    if "t" in kinds and alternative == "two-sided":
        yield "The t tests were two-sided."
    elif "t" in kinds:
        yield f"The t tests and their corrections were one-sided, for effects {alternative} than 0."
    if "F" in kinds and alternative != "two-sided":
        yield "The F tests had no direction."


def _inference(results: Results) -> Iterator[str]:
    chosen = results.analysis.inference
    one_sided = any(one.direction for one in results.tests)
    if results.tests[0].q is not None:
        yield "The false discovery rate was controlled in each map (Benjamini and Hochberg 1995)."
        if (first := results.tests[0].permuted) and first.pooled is not None:
            yield "It rested on permutation p values, pooled over locations."
    schemes: dict[str, list[str]] = {}
    for one in results.tests:
        if one.permuted:
            kind = "sign flips" if one.permuted.flips else "shuffles"
            if chosen.whole_blocks or (chosen.blocks and not one.permuted.flips):
                kind += " of whole blocks" if chosen.whole_blocks else " within blocks"
            if results.analysis.estimator == "mixed" and not one.permuted.flips:
                kind += ", rescaled to each participant's variance,"
            elif one.test.groups.labels and not one.permuted.flips:
                kind += ", rescaled to each group's variance,"
            count = f"all {one.draws}" if one.permuted.exact else f"{one.draws} random"
            schemes.setdefault(f"{count} {kind}", []).append(one.test.name)
    if not (permuted := results.tests[0].permuted):
        return
    signs = "" if one_sided else ", over both signs,"
    yield (
        f"Family-wise error was controlled in each map{signs} for "
        f"{listing(FAMILY_WISE[name][1] for name in permuted.p)} by the Freedman-Lane permutation "
        "method (Winkler et al. 2014), with "
        f"{' and '.join(f'{how} for {listing(names)}' for how, names in schemes.items())}."
    )
    if {"size", "mass"} & set(permuted.p):
        sides = "one-sided for t" if one_sided else "two-sided for t and each sign apart"
        yield (
            f"Clusters formed at an uncorrected p of {chosen.cluster_p:g}, {sides}, with "
            f"{chosen.connectivity} neighbours."
        )
    if "tfce" in permuted.p:
        yield "TFCE (Smith and Nichols 2009) was integrated exactly, with E = 0.5 and H = 2."


def methods(results: Results) -> tuple[str, list[str]]:
    text = " ".join(
        [*_model(results), *_variances(results), *_sides(results), *_inference(results)]
    )
    return text, [reference for cited, reference in _REFERENCES.items() if cited in text]
