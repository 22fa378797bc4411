"""A score can lack a root by chance, at an error of the right size. Another may then have one."""

from __future__ import annotations

from collections.abc import Iterator

from csme.corrections.calibration import Calibration
from csme.corrections.conditional_score import ConditionalScore
from csme.corrections.corrected_score import CorrectedScore
from csme.corrections.correction import Correction
from csme.exceptions import CsmeError
from csme.families import links
from csme.fitting.fit import solve
from csme.fitting.settings import Settings
from csme.specification.specification import Specification


def corrections_with_a_root(spec: Specification, failed: Correction) -> Iterator[str]:
    """A sentence that names them, if there are any."""
    if not spec.has_noise or (links.is_linear(spec.outcome.family) and spec.is_additive):
        return
    found = []
    for other in (ConditionalScore(), CorrectedScore(), Calibration()):
        try:
            if other.name != failed.name and solve(spec, other, Settings()).converged:
                approximate = "" if other.is_exact(spec) else " (an approximation)"
                found.append(f"correction={other.name!r}{approximate}")
        except CsmeError:
            continue
    if found:
        yield (
            "If the size is right, this score can also lack a root by chance. These data have one "
            f"under {' and '.join(found)}."
        )
