"""Whether a calibration from another study carries over to this one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.checks.second_measurements import References
from csme.corrections.calibration import Calibration
from csme.corrections.corrected_score import CorrectedScore
from csme.estimating.sampling import Sampling
from csme.estimating.score_tests import Test, score_test, strongest
from csme.measurement.variables import known_first


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield the findings on each variable that was validated in another study."""
    for subset in evidence.references:
        if not subset.external:
            continue
        if subset.variable is not evidence.spec.measurement.outcome:
            yield from _of_exposure(evidence, subset)
        elif subset.variable.has_true_values:
            yield _of_outcome(evidence, subset)
        else:
            yield _of_outcome_with_biomarker(subset)


def _of_exposure(evidence: Evidence, subset: References) -> Iterator[Finding]:
    """Yield tests that the exposure has one variance and mean in both studies, given covariates."""
    variable, here, there = subset.variable, evidence.sampling, subset.sampling
    covariates = evidence.covariates.values[1:]
    own = evidence.given_covariates.residuals(variable.values)
    measured, reference = subset.given_covariates.residuals(
        np.array([subset.measured, subset.reference])
    )
    unbiased = there.observations / (there.observations - len(covariates) - 1)
    variances = here.mean(own**2), there.mean(measured**2) * unbiased
    ratio = float(variances[0] / variances[1])
    noise = _relative_noise(own, here) + _relative_noise(measured, there)
    # The measurement is a line in the truth plus noise, and that much is taken to carry over.
    slope = there.mean(measured * reference) / there.mean(reference**2)
    explained = float(slope * there.mean(measured * reference) / there.mean(measured**2))
    remedy = "Choose validation rows that are like these data."
    changes = [Change(CorrectedScore(), why=", which takes only the error's size from that study")]

    def of_spread() -> Array:
        """Return the slopes' bias: 1 less the reliability there over the reliability here."""
        here_explained = 1 - (1 - explained) / ratio
        return harm.of_slopes(
            evidence, variable, 1 - explained / here_explained if here_explained > 0 else np.nan
        )

    yield Finding(
        variable.name,
        Test.normal(np.log(ratio) / np.sqrt(noise)),
        f"Given the covariates, {variable.name} has {ratio:.2f} times the variance here that it "
        "has in validation_data, so that study's calibration does not carry over.",
        remedy,
        of_spread,
        f"The correction is too {'strong' if ratio > 1 else 'weak'}.",
        changes=changes,
    )

    distance = here.mean(covariates) - there.mean(subset.covariates)
    expected = (
        there.mean(subset.measured) + there.slopes(subset.measured, subset.covariates) @ distance
    )
    gap = float(here.mean(variable.values) - expected)
    # Each row's part in that expected mean.
    centred = there.centred(subset.covariates)
    parts = 1 + np.linalg.solve((centred * there.shares) @ centred.T, distance) @ centred
    of_gap = here.cov_of_mean(own[None]) + there.cov_of_mean((measured * parts)[None]) * unbiased

    def of_mean() -> Array:
        """Return the intercept's bias, from shrinking towards the other study's mean."""
        moved = float(gap * (1 - explained) / slope)
        main_effect = harm.of_slopes(evidence, variable, moved)
        first = main_effect[np.flatnonzero(main_effect)[:1]].sum()
        return first * (np.array(evidence.spec.reported.names) == "Intercept")

    yield Finding(
        variable.name,
        Test.normal(gap / np.sqrt(of_gap[0, 0])),
        f"Given the covariates, the mean of {variable.name} differs by {gap:.3g} from that in "
        "validation_data, so that study's calibration does not carry over.",
        remedy,
        of_mean,
        changes=changes,
    )


def _relative_noise(residuals: Array, sampling: Sampling) -> float:
    """Return the variance of the log of their variance, at least that of normal residuals."""
    excess = residuals**2 / sampling.mean(residuals**2) - 1
    return max(sampling.cov_of_mean(excess[None])[0, 0], 2 / sampling.effective_size(excess))


def _of_outcome(evidence: Evidence, subset: References) -> Finding:
    """Return a test for a trend of the outcome's error in its true value.

    The error's mean given the covariates carries over only if there is none.
    """
    name, error = subset.variable.name, subset.measured - subset.reference
    inverting = Calibration("two_stage")
    return Finding(
        name,
        score_test(error, subset.reference, subset.sampling, subset.given_measured),
        f"In validation_data the error of {name} has a trend in its true value, so its mean there "
        "does not carry over to a study with other effects.",
        bias=partial(harm.gap, evidence, correction=inverting),
        changes=[Change(inverting, why=", which inverts that trend")],
    )


def _of_outcome_with_biomarker(subset: References) -> Finding:
    """Return a test for a trend of the outcome's error in a truth that a biomarker measures."""
    name, given = subset.variable.name, np.vstack([subset.covariates, subset.exposures])
    if subset.repeats is not None:
        first, second = known_first(subset.repeats)[:2]
        rows = np.flatnonzero(~np.isnan(second))
        error = subset.measured - first
        test = score_test(error[rows], second[rows], subset.sampling.take(rows), given[:, rows])
    else:
        # Without a trend, the difference rises with the measurement and falls with the biomarker.
        error, pair = subset.measured - subset.reference, (-subset.measured, subset.reference)
        tests = [score_test(error, values, subset.sampling, given) for values in pair]
        made = [Test.normal(max(test.statistic, 0)) for test in tests if test is not None]
        test = strongest(made)[1]
    return Finding(
        name,
        test,
        f"In validation_data the error of {name} has a trend in its true value, which a biomarker "
        "from another study cannot correct.",
        "Use validation= with true values, or a biomarker in the study itself.",
        effect="The coefficients stay partly on the scale of the measurement.",
    )


CHECK = Check(
    "the validation study is like this one",
    lambda evidence: (
        evidence.assumes.calibration_model and evidence.spec.validation_study is not None
    ),
    _examine,
    "validation_data=",
)
