"""Whether a calibration's further covariates bear on the outcome only through the exposure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from csme.checks import harm
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding, for_each_contrast
from csme.estimating.score_tests import score_test
from csme.measurement.views import averaged


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test that the calibration's further covariates add nothing to the outcome's model."""
    if not _relied_on(evidence):
        return
    spec, fit = evidence.spec, evidence.fit
    matrices = [m for m in spec.dataset.matrices if m is not spec.matrix_of_predictors]
    without = replace(spec, dataset=replace(spec.dataset, matrices=matrices), predictors=())
    without = replace(without, truths={})
    known, covariates = without.covariates, evidence.covariates
    further = covariates.values[[name not in known.names for name in covariates.names]]
    if not len(further):
        raise NotCheckableError("It needs covariates= other than curves of the measurement.")

    # The quick test leaves out the calibration's own uncertainty, so it can only raise a suspicion.
    views = fit.solution.likelihood
    view = fit.solution.view if views is None else views.without_outcome().copies
    shifts = averaged(view(fit.solution.upstream.at()), lambda copy: np.asarray(copy.shift))
    calibrated = [v.values + u for v, u in zip(spec.measurement.exposures, shifts, strict=True)]
    given = np.vstack([known.values[1:], *calibrated])
    test, bias = score_test(evidence.outcome, further, evidence.sampling, given), np.zeros(0)
    if test is not None and test.is_significant:
        test, bias = harm.hausman(evidence, without)
    terms = ", ".join(spec.predictors)
    yield Finding(
        terms,
        test,
        f"The correction's covariates ({terms}) bear on the outcome beside the exposure.",
        "Leave them out of covariates=. Or, to adjust for them, put them in the model's formula.",
        partial(np.asarray, bias),
    )


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit calibrates an exposure on covariates that the model leaves out."""
    predicts = evidence.assumes.calibration_model or evidence.assumes.model_of_truth
    return predicts and bool(evidence.spec.predictors and evidence.spec.exposures)


CHECK = Check(
    "the calibration's covariates act only through the exposure",
    _relied_on,
    for_each_contrast(_examine),
    "Calibration(covariates=)",
)
