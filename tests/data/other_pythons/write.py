"""Run as `python - NAME < write.py` under each Python, with a csme that records no version."""

import sys

import numpy as np
import pandas as pd

import csme


def bend(values):
    return np.exp(values / 2)


data = pd.DataFrame(np.random.RandomState(1).normal(size=(30, 3)), columns=["y", "a", "l"])
csme.ols("y ~ mis(a, sd=0.3) + bend(l)", data).fit().save(sys.argv[1])
