"""Whether the chance of a wrong label depends on anything but the true level."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from csme.algebra import Array
from csme.checks import harm
from csme.checks.changes import RAKING
from csme.checks.evidence import Evidence
from csme.checks.finding import Check, Finding, at_level, for_each_contrast
from csme.checks.truth_fits import confirmed, has_likelihood
from csme.corrections.calibration import Calibration
from csme.estimating.sampling import Adjustment
from csme.estimating.score_tests import Test, marginal_statistics, strongest
from csme.exceptions import InputError
from csme.formula import frames
from csme.formula.factors import Factor
from csme.formula.levels import indicators_of
from csme.measurement.labels import Misclassified, Validated

# As for a continuous error, less is asked than of other tests: what this misses is a large bias.
_SUSPECT = 0.005


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield, for each validated label, the variable that best predicts its mistakes."""
    inverted = [variable.name for variable in evidence.inverted_labels]
    to_raking = partial(harm.gap, evidence, correction=Calibration("raking"))
    for variable in evidence.spec.measurement.misclassified:
        if (validated := variable.validated) is None:
            continue
        traits = dict(_traits(evidence, variable, validated))
        tests = [_dependence(evidence, variable, validated, trait) for trait in traits.values()]
        if _is_modelled(evidence, variable):
            tests[0] = confirmed(evidence, tests[0], variable.indicators[1:])
        # The outcome comes first, and counts as much as all the others together.
        which, test = strongest(tests[1:])
        which += 1
        if tests and tests[0] is not None and (test is None or tests[0].pvalue <= test.pvalue):
            which, test = 0, tests[0]
        cause = list(traits)[which] if test else ""
        remedy = f"Give sensitivity= and specificity= as columns that follow {cause}."
        yield Finding(
            variable.name,
            at_level(test, _SUSPECT),
            f"The misclassification of {variable.name} is differential: in the validated rows, "
            f"the chance of a wrong label depends on {cause}.",
            remedy if variable.is_binary else "",
            None if validated.external else to_raking,
            relied_on=variable.name in inverted,
            changes=[RAKING],
        )


def _is_modelled(evidence: Evidence, variable: Misclassified) -> bool:
    """Whether a likelihood models the true level in the label and the exact terms.

    The mistakes may then depend on those terms.
    """
    is_outcome = variable.column in evidence.spec.dataset.formulas[0].left_columns
    return has_likelihood(evidence) and variable.has_subset and not is_outcome


def _traits(
    evidence: Evidence, variable: Misclassified, validated: Validated
) -> Iterator[tuple[str, Array]]:
    """Yield the name of each other variable, and its (columns, validated rows); NaN if unknown."""
    dataset, study = evidence.spec.dataset, evidence.spec.arguments.validation_data
    for expression, factor in dataset.factors.items():
        if variable.column in expression.columns:
            continue
        if not validated.external:
            is_outcome = expression is dataset.formulas[0].left[0]
            is_exact = not {*expression.columns} & {*evidence.spec.exposures}
            if is_exact and not is_outcome and _is_modelled(evidence, variable):
                continue
            values = [evidence.outcome] if is_outcome else factor.values
            yield factor.label, _columns(factor, values, is_outcome)[:, validated.rows]
            continue
        assert study is not None
        names = dataset.data_columns(expression.columns)
        if all(name in study.held for name in names):
            table = study.table(names).take(validated.rows)
            known = ~np.any(list(map(frames.is_missing, table.columns.values())), axis=0)
            with contextlib.suppress(InputError):  # that study may code it otherwise
                found = _columns(factor, factor.evaluate(dataset.with_measured(table.take(known))))
                columns = np.full((len(found), len(known)), np.nan)
                columns[:, known] = found
                yield factor.label, columns


def _columns(factor: Factor, values: Sequence[Array], is_number: bool = False) -> Array:
    """Return a factor's values as numbers, or as the indicators of its levels."""
    if factor.levels is None or is_number:
        return np.array(values, dtype=float)
    return indicators_of(values[0], len(factor.levels))[len(factor.levels) == 2 :]


def _dependence(
    evidence: Evidence, variable: Misclassified, validated: Validated, trait: Array
) -> Test | None:
    """Return a test that the trait predicts a label, or its being right, given the true level."""
    rows = np.flatnonzero(~np.isnan(trait).any(axis=0))
    sampling, size = evidence.validated_rows(variable).take(rows), len(variable.levels)
    if sampling.observations < 2 * size:
        return None
    truth, labels = (
        indicators_of(codes[rows], size) for codes in (validated.truth, validated.labels)
    )
    given = Adjustment(sampling, truth[1:])
    if validated.groups is not None:
        groups = indicators_of(validated.groups[rows], validated.groups.max() + 1)
        given = given.beside(*(truth[:, None] * groups))
    if _is_modelled(evidence, variable):
        given = given.beside(evidence.covariates.values[1:, validated.rows][:, rows])
    trait = given.residuals(trait[:, rows])
    # Mistakes of every kind may rise together, and cancel in the labels' shares.
    responses = given.residuals(np.vstack([labels[size == 2 :], (truth * labels).sum(axis=0)]))
    statistics = [marginal_statistics(response, trait, sampling) for response in responses]
    return strongest([Test.normal(z) for z in np.concatenate(statistics) if not np.isnan(z)])[1]


CHECK = Check(
    "wrong labels depend on the true level alone",
    lambda evidence: bool(evidence.inverted_labels),
    for_each_contrast(_examine),
    "true values of a misclassified variable, beside the model's other variables",
)
