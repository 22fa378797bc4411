"""A score can lack a root by chance, at an error of the right size. Another may then have one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from csme.corrections.advice import alternatives, with_caveat
from csme.corrections.correction import Correction
from csme.corrections.simex import Simex
from csme.exceptions import CsmeError
from csme.families import links
from csme.fitting.fit import solve
from csme.fitting.settings import Settings
from csme.specification.specification import Specification


def corrections_with_a_root(spec: Specification, failed: Correction) -> Iterator[str]:
    """Yield a sentence that names the corrections that have a root here, if there are any."""
    if not spec.has_noise or (links.is_linear(spec.outcome.family) and spec.is_additive):
        return
    found = []
    for other in alternatives(spec, failed):
        with contextlib.suppress(CsmeError):
            if not isinstance(other, Simex) and solve(spec, other, Settings()).converged:
                found.append(with_caveat(spec, other))
    if found:
        yield (
            "If the size is right, this score can also lack a root by chance. These data have one "
            f"under {' and '.join(found)}."
        )
