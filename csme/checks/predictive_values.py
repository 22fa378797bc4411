"""Whether predictive values can hold in all the rows that they were given for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from csme.algebra import Array
from csme.estimating.sampling import Adjustment, Sampling
from csme.estimating.score_tests import score_test
from csme.measurement.labels import Misclassified

# A smaller correlation with the label moves the predictive values by a point or so.
_SLIGHT = 0.02


def shares_differ(
    variable: Misclassified, traits: Mapping[str, Array], sampling: Sampling
) -> Iterator[str]:
    """Yield a warning if a trait predicts the label among rows of the same predictive values."""
    if not variable.is_predictive or (matrix := variable.matrix) is None:
        return
    columns = np.broadcast_to(np.einsum("kkn->kn", matrix), (2, sampling.rows))
    if variable.by is not None:
        columns = np.vstack([columns, variable.by.indicators[1:]])
    given = Adjustment(sampling, np.vstack([columns, columns[:2] ** 2]))
    label, found = variable.indicators[1], []
    for name, values in traits.items():
        test = score_test(label, values[None], sampling, given)
        correlation = sampling.mean(np.multiply(*given.standardised(np.array([label, values]))))
        if test and test.among(len(traits)).is_significant and abs(correlation) > _SLIGHT:
            found.append(name)
    if found:
        yield (
            f"The same ppv= and npv= serve rows in which {variable.name} is more and less common, "
            f"by {', '.join(found[:3])}. But predictive values rise and fall with the true share, "
            "so those associations are not corrected, and may be made worse. Give them for each "
            "level of all of these, with by= or as columns; or give sensitivity= and specificity=."
        )
