"""What the distribution of a category warns of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from csme.algebra import Array
from csme.checks.predictive_values import shares_differ
from csme.checks.rater_mistakes import poorly_known, rater_findings
from csme.checks.solving import too_few_for_normal_intervals
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import score_test
from csme.exceptions import show
from csme.fitting.means_fit import MeansFit
from csme.formula.levels import Levels
from csme.measurement.raters import Rated


def warnings_of_category(fit: MeansFit) -> Iterator[str]:
    """Yield the warnings of a fit among all rows, but for that of `contradicted`."""
    spec, stack, covariates = fit.spec, fit.corrected.stack, fit.spec.covariates
    yield from spec.dataset.warnings
    yield from fit.uncertainty.warnings()
    yield from too_few_for_normal_intervals(fit.settings)
    sampling = Sampling.of(stack, fit.settings.dependent_rows(stack.rows))
    terms = dict(zip(covariates.names[1:], covariates.values[1:], strict=True))
    if isinstance(fit.labels, Rated):
        precision = poorly_known(fit.labels, stack, fit.uncertainty.cov)
        for finding in (*rater_findings(fit.labels, stack, sampling, terms), precision):
            if finding.test is not None and finding.test.is_significant:
                effect = finding.effect.replace("coefficients", "shares")
                yield f"{finding.sign} {effect} {finding.remedy}"
                break
    elif fit.checked is not None:
        # Each label has a prediction of its own, so the labels may have chosen the rows.
        scores = {variable.name: variable.values for variable in spec.measurement.variables}
        given = None if fit.labels is None else fit.labels.indicators[1:]
        unused = {name: own for name, own in terms.items() if name not in fit.checked.on.names}
        for name, values in (scores | unused).items():
            test = score_test(fit.checked.weights, values[None], sampling, given)
            if test is not None and test.among(len(scores | unused)).is_significant:
                yield (
                    f"The rows with a true {fit.name} are no random subset: they differ from the "
                    f"others in {name}. That can bias the shares either way. Give "
                    "validation_weights=, which is one over each row's chance of being checked."
                )
                break


def warnings_of_levels(
    fit: MeansFit, levels: Levels, labels: Sequence[object], quantiles: Array
) -> Iterator[str]:
    """Yield the warnings of shares by some levels, which have these labels and quantiles."""
    yield from contradicted(fit.name, labels, quantiles)
    if fit.labels is not None:
        names = (f"{levels.name} ({label})" for label in levels.labels)
        traits = dict(zip(names, levels.indicators, strict=True))
        yield from shares_differ(fit.labels, traits, Sampling.of(fit.corrected.stack))


def contradicted(name: str, labels: Sequence[object], quantiles: Array) -> Iterator[str]:
    """Yield a warning if the 95% interval of any share, with these labels, lies below zero."""
    is_negative = np.quantile(quantiles, 0.975, axis=0) < -1e-12
    if is_negative.any():
        which = [label for label, own in zip(labels, is_negative, strict=True) if own]
        yield (
            f"These data contradict the rates of {name}: the label {show(which)} is rarer than "
            "mistakes alone would make it, so its share and interval mean nothing. Check that the "
            "rates are for a population like this one."
        )
