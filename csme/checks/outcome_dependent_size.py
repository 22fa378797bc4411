"""Whether the size of a row's error tells of its outcome."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from csme.checks import harm
from csme.checks.evidence import Evidence
from csme.checks.finding import Change, Check, Finding
from csme.corrections import size_and_outcome
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.likelihood import Likelihood


def _examine(evidence: Evidence) -> Iterator[Finding]:
    """Yield a test of each uneven error size against the outcome."""
    spec, sampling = evidence.spec, evidence.sampling
    for variable, sizes in size_and_outcome.uneven_sizes(spec):
        test = size_and_outcome.quick_test(spec, sizes, sampling)
        if test is None and evidence.assumes.outcome_distribution:
            solution = evidence.fit.solution
            test = size_and_outcome.dependence_given_truth(spec, solution, sizes, sampling)
        elif test is None:
            test = size_and_outcome.dependence(spec, sizes, sampling)
        what = "number of measurements" if variable.is_replicated else "error variance"
        remedy = (
            "Give every row equally many readings, such as the first alone, and take the error's "
            "size from the repeats with error_cov=ErrorCovariance.from_replicates()."
        )
        yield Finding(
            variable.name,
            test,
            f"The {what} of {variable.name} depends on the outcome {spec.outcome_name}."
            if variable.by is None
            else f"The size of the error of {variable.name} depends on the outcome.",
            remedy if variable.is_replicated else "",
            partial(harm.gap_to_corrected_score, evidence),
            changes=[
                Change(
                    Likelihood() if spec.outcome.has_levels else CorrectedScore(),
                    why=", which allows that",
                )
            ],
        )


CHECK = Check(
    "the error's size does not depend on the outcome",
    lambda evidence: evidence.assumes.size_is_covariate and bool(evidence.classical_exposures),
    _examine,
    "an error whose size differs by row",
)
