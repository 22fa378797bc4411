"""Whether the rows with a reference stand for all rows, as far as that matters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from csme.algebra import Array
from csme.algebra.basis import independent_columns
from csme.causal.balance import treatments_of
from csme.checks import harm
from csme.checks.evidence import Evidence, NotCheckableError
from csme.checks.finding import Check, Finding, for_each_contrast
from csme.checks.second_measurements import References
from csme.estimating.auxiliary import Regressors
from csme.estimating.roots import Search, maximise
from csme.estimating.score_tests import Test, score_test, strongest, strongest_marginal
from csme.families import links
from csme.measurement.further_readings import WithReference
from csme.measurement.labels import Misclassified
from csme.measurement.views import WorkingData

_REMEDY = (
    "Give validation_weights=, the inverse of each row's chance of being chosen. If that is not "
    "known, estimate it by a logistic regression of having the reference, with a spline of each "
    "number that may have chosen the rows."
)


# Keeps the logistic fit finite where, say, every case is in the subset.
_RIDGE = 1e-6


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield tests that nothing which matters predicts a row's being in each subset."""
    for labels in evidence.spec.measurement.labels_with_subset:
        if (labels.truth < 0).any():
            yield _of_labels(evidence, labels)
    for subset in evidence.references:
        if subset.external or len(subset.rows) == evidence.sampling.rows:
            continue
        variable, membership = subset.variable, evidence.membership(subset)
        given = evidence.given_measured
        unexplained, residual = given.residuals(np.array([membership, evidence.outcome]))
        to_weighted = partial(_gap_to_weighted, evidence, subset.rows)
        which = f"The rows with the {variable.keyword} of {variable.name}"
        finding = partial(Finding, variable.name, remedy=_REMEDY, bias=to_weighted)
        can_impute = evidence.assumes.calibration_model and evidence.spec.is_additive
        yield finding(
            _by_outcome(evidence, unexplained, residual),
            _not_random(evidence, which, "the outcome"),
            bias=partial(_gap_to_imputed, evidence, subset) if can_impute else to_weighted,
            relied_on=evidence.assumes.random_subset,
        )
        if evidence.assumes.score_on_subset and evidence.spec.weighting:
            cause = "the treatment, the covariates or follow-up, and the weights are fitted there"
            yield finding(_by_traits(evidence, membership), _not_random(evidence, which, cause))
        # A choice by the measurements or covariates is harmless unless the subset's model is wrong.
        chance = membership - 1 - unexplained
        if _is_more_than_chance(evidence, chance, membership):
            yield finding(
                _model_differs(evidence, subset, chance[subset.rows]),
                f"{which} were chosen by their measurements or covariates, and what they show "
                "depends on that choice.",
                relied_on=evidence.assumes.random_subset,
            )


def _not_random(evidence: Evidence, which: str, cause: str) -> str:
    """Return the sentence that says what chose the subset."""
    is_weighted = evidence.spec.measurement.validation_weights is not None
    despite = ", even with validation_weights=" if is_weighted else ""
    return f"{which} are no random subset: being in it depends on {cause}{despite}."


def _by_traits(evidence: Evidence, membership: Array) -> Test | None:
    """Return a test that the subset is like all rows in whatever the weights' models have.

    Weights that are fitted on the subset make it stand for its own kind of rows, not for all.
    """
    copy, sampling = WorkingData(evidence.outcome, np.zeros((0, 0, 1))), evidence.sampling
    traits = [evidence.covariates.values[1:], _measured(evidence), *_loss(evidence)]
    traits += [treatments_of(factor, copy).values for factor in evidence.spec.propensity]
    return strongest_marginal(membership, sampling.centred(np.vstack(traits)), sampling)


def _loss(evidence: Evidence) -> list[Array]:
    """Return a list of the centred indicator of having the outcome; empty if all have it."""
    observed = evidence.spec.outcome.observed
    return [] if observed is None else [evidence.sampling.centred(1.0 * observed)]


def _of_labels(evidence: Evidence, variable: Misclassified) -> Finding:
    """Return a test that the rows with a true level were not chosen in a way that matters.

    Rates that are not differential hold in any subset that the labels did not choose.
    """
    assert variable.validated is not None
    sampling, rows = evidence.sampling, variable.validated.rows
    membership = np.zeros(sampling.rows)
    membership[rows] = evidence.validated_rows(variable).shares / sampling.shares[rows]
    labels, y = sampling.centred(variable.indicators[1:]), sampling.centred(evidence.outcome)
    causes = {"their labels": labels}
    if evidence.assumes.random_subset:
        causes["the outcome"] = np.vstack([y, sampling.centred(y * labels), *_loss(evidence)])
        causes["their covariates"] = np.vstack([evidence.centred_covariates, _measured(evidence)])
    else:
        given = evidence.given_measured
        if len(evidence.spec.outcomes) == 1:
            steps = np.unique(np.quantile(y, np.linspace(0.05, 0.95, 19)))
            given = given.beside(y, 1.0 * (y > steps[:, None]))
        membership, causes["their labels"] = given.residuals(membership), given.residuals(labels)
    which, test = strongest([strongest_marginal(membership, c, sampling) for c in causes.values()])
    subset = f"The rows with the validation of {variable.name}"
    sign = _not_random(evidence, subset, list(causes)[which])
    return Finding(variable.name, test, sign, _REMEDY, partial(_gap_to_weighted, evidence, rows))


def _is_more_than_chance(evidence: Evidence, explained: Array, membership: Array) -> bool:
    """Whether the covariates and measurements explain a significant part of the membership."""
    sampling = evidence.sampling
    chi_square = sampling.mean(explained**2) / sampling.cov_of_mean((membership - 1)[None])[0, 0]
    return bool(special.chdtrc(evidence.given_measured.size - 1, chi_square) < 0.01)


def _measured(evidence: Evidence) -> Array:
    """Return the measured exposures, centred."""
    values = [variable.values for variable in evidence.spec.measurement.exposures]
    return evidence.sampling.centred(np.reshape(values, (len(values), evidence.sampling.rows)))


def _by_outcome(evidence: Evidence, membership: Array, residual: Array) -> Test | None:
    """Return a test of membership on the outcome's residual, its products and its size.

    What the covariates and measurements explain of the `membership` has been taken off.
    """
    tested = [residual[None], residual * _measured(evidence)]
    if links.is_linear(evidence.spec.outcome.family):
        tested.append(residual[None] ** 2)
    return strongest_marginal(membership, np.vstack(tested), evidence.sampling)


def _model_differs(evidence: Evidence, subset: References, chance: Array) -> Test | None:
    """Return a test that the subset's regression varies with the `chance` of being in it."""
    sampling = subset.sampling
    is_outcome = subset.variable is evidence.spec.measurement.outcome
    if evidence.assumes.nondifferential_error or is_outcome:
        tested = np.vstack([chance, chance * sampling.centred(subset.exposures)])
        error = subset.reference - subset.measured
        return score_test(error, tested, sampling, subset.given_measured)
    truth = sampling.centred(subset.reference)
    given = subset.given_covariates.beside(truth, truth**2)
    return score_test(evidence.outcome[subset.rows], chance, sampling, given)


def _gap_to_imputed(evidence: Evidence, subset: References) -> Array:
    """Return the gap to the fit with the reference predicted in all rows.

    That is far less noisy than weighting. A regression that has the outcome in it holds in the
    subset however the outcome chose it.
    """
    measurement, variable = evidence.spec.measurement, subset.variable
    given = np.vstack([evidence.covariates.values[1:], _measured(evidence), evidence.outcome])
    given -= subset.sampling.mean(given[:, subset.rows])[:, None]
    slopes = subset.sampling.slopes(subset.reference, given[:, subset.rows])
    assert isinstance(variable, WithReference)
    predicted = subset.sampling.mean(subset.reference) + slopes @ given
    imputed = replace(variable, unbiased=predicted[None])
    if len(evidence.references) == 1:
        measurement = replace(measurement, validation_weights=None)
    spec = replace(evidence.spec, measurement=measurement.with_variable(imputed))
    return harm.gap(evidence, spec)


def _gap_to_weighted(evidence: Evidence, rows: Array) -> Array:
    """Return the gap to the fit with validation weights from a logistic regression."""
    sampling, inside = evidence.sampling, np.zeros(evidence.sampling.rows)
    inside[rows] = 1
    labels = [variable.indicators[1:] for variable in evidence.spec.measurement.misclassified]
    y, measured = sampling.centred(evidence.outcome), np.vstack([_measured(evidence), *labels])
    products = [measured**2, y, y**2, y * measured]
    design = np.vstack([evidence.covariates.values, measured, *products, *_loss(evidence)])
    design = design[independent_columns(design)]
    design = Regressors.of(design, [""] * len(design), "the subset's model").terms[0]
    weighted = design * sampling.shares

    def system(params: Array) -> tuple[Array, Array]:
        """Return the score and the information of the logistic regression, with a ridge."""
        chance = links.expit(params @ design)
        information = (weighted * (chance * (1 - chance))) @ design.T + _RIDGE * np.eye(len(design))
        return weighted @ (inside - chance) - _RIDGE * params, information

    chance = links.expit(maximise(system, np.zeros(len(design)), 1.0, Search()) @ design)
    if sampling.mean(chance < sampling.mean(inside) / 100) > 0.05:
        raise NotCheckableError("Some kinds of row are never in the subset.")
    measurement = evidence.spec.measurement.with_subset_weights(1 / np.maximum(chance, 1e-6))
    return harm.gap(evidence, replace(evidence.spec, measurement=measurement))


def _relied_on(evidence: Evidence) -> bool:
    """Whether the fit takes a subset of its own rows to stand for them all."""
    labels = evidence.correction.corrects and evidence.spec.measurement.labels_with_subset
    return bool(labels or (evidence.assumes.random_subset and evidence.references))


CHECK = Check(
    "the subset with references is a random one",
    _relied_on,
    for_each_contrast(_examine),
    "true values or a biomarker in some rows of the data",
)
