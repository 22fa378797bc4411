"""Warnings about a solution and its covariance."""

import pytest

import csme
from csme.exceptions import CsmeWarning


def test_too_few_clusters(clean):
    with pytest.warns(CsmeWarning, match="3 clusters are too few"):
        csme.ols("y ~ mis(a, var=0.1) + l", clean).fit("cluster", {"groups": clean[["k"]]})
