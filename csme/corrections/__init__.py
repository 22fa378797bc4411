"""Corrections that change the data and then run an uncorrected analysis: calibration and SIMEX."""

from collections.abc import Callable

from csme.estimating.roots import Search
from csme.estimating.stack import Stack
from csme.measurement.views import View

Analysis = Callable[[Stack, View, Search], Stack]
"""Adds an estimator's blocks to a stack, the coefficients last."""

# A central difference must span many rows to see the slope of a sum of jumps.
ROUGH_STEP_FACTOR = 200
