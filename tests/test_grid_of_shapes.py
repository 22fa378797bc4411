"""Long data, scales and mediation, under each correction, estimator and covariance."""

import io
import itertools

import numpy as np
import pytest
from support import RATES, assert_same_fit, cohort, family, saved, unchecked
from test_grid import (
    CORRECTIONS,
    DATA,
    DESCRIPTIONS,
    LABELS,
    UNCERTAIN,
    assert_advice_runs,
    documented,
    proposed,
    with_times,
)

import csme
from csme.exceptions import UnsupportedError

RNG = np.random.default_rng(0)
VISITS = cohort(150).loc[np.arange(300) // 2].reset_index(names="person")
VISITS = with_times(VISITS, 0.3 * VISITS.a_all).assign(
    y=lambda d: RNG.normal(d.y_all), clinic=VISITS.person % 25, w=1 + VISITS.person % 3
)
VISITS["visit"], *items = RNG.normal(VISITS.a_all, 0.6, (4, 300))
VISITS = VISITS.assign(i1=items[0], i2=items[1], i3=items[2], score=sum(items) / 3)
# By its row in the manual: the column, and its description.
SHAPES = {
    "`per=`, rows that are readings": ("visit", "per=person"),
    "`per=`, rows that share a reading": ("a", "var=0.4, per=person"),
    "`items=`": ("score", "items=[i1, i2, i3]"),
}
ESTIMATORS = {
    "glm": lambda a, mis, **k: csme.glm(f"y ~ {mis} + l", VISITS, **k),
    "gformula": lambda a, mis, **k: csme.gformula(f"time ~ {mis} + l", VISITS, status="died", **k),
    "ipw": lambda a, mis, **k: csme.ipw(f"y ~ {mis}", VISITS, f"{a} ~ l", **k),
    "doubly_robust": lambda a, mis, **k: csme.doubly_robust(f"y ~ {mis}", VISITS, f"{a} ~ l", **k),
}
OF_ANY = [("cluster", {"groups": "clinic"}), ("bootstrap", {"reps": 4, "seed": 1}), ("HC1",)]
OF_SINGLE_ROWS = [("HC3",), ("bias_corrected",), ("HAC", {"maxlags": 2})]


def quick(correction):
    return csme.Simex((1, 2), 2, seed=1) if correction == "simex" else correction


def are_positive(*errors):
    return all((np.isfinite(own) & (own > 0)).all() for own in errors)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("row", SHAPES)
def test_each_shape(row, correction):
    """The estimators, covariances and weights take turns, and the default is saved."""
    turn, (name, error) = list(SHAPES).index(row) + CORRECTIONS.index(correction), SHAPES[row]
    estimator, weights = list(ESTIMATORS)[turn % 4], {"sampling_weights": "w"} if turn % 3 else {}

    def model(correction):
        mis = f"mis({name}, {error})"
        return ESTIMATORS[estimator](name, mis, correction=quick(correction), **weights)

    with unchecked():
        if not documented(row, correction, estimator):
            with pytest.raises(UnsupportedError) as refusal:
                model(correction).fit()
            return assert_advice_runs(refusal.value, model)
        result = model(correction).fit()
        assert are_positive(result.bse, result.with_cov(*OF_ANY[turn % 3]).bse)
        if "items" in row:
            assert are_positive(result.with_cov(*OF_SINGLE_ROWS[turn % 3]).bse)
        else:
            with pytest.raises(UnsupportedError, match="person"):
                result.with_cov(*OF_SINGLE_ROWS[turn % 3])
        if correction == "auto":
            opened = csme.load(io.BytesIO(saved(result)))
            assert str(opened) == str(result)
            assert_same_fit(opened.with_cov("HC1"), result.with_cov("HC1"))
            assert np.isfinite(opened.with_cov("fieller").conf_int()).all(axis=None)
            naive = opened.sensitivity(var={name: [0]}).summary_frame().estimate
            assert np.isclose(naive.to_numpy()[:, None], result.naive.params, 0.02).any()


@pytest.mark.parametrize("row", SHAPES)
def test_each_shape_with_fixed_effects_and_in_a_distribution(row):
    mis = "mis({}, {})".format(*SHAPES[row])
    with unchecked():
        within = csme.ols(f"y ~ {mis} + l", VISITS, absorb="clinic", sampling_weights="w").fit()
        true = csme.distribution(f"{mis} ~ l", VISITS, sampling_weights="w", components=1).fit()
        opened = csme.load(io.BytesIO(saved(true)))
        assert abs(opened.sd().estimate - VISITS.a_all.std()) < 3 * true.sd().se
    truth = csme.ols("y ~ a_all + l", VISITS, absorb="clinic", sampling_weights="w").fit()
    assert (abs(within.params.to_numpy() - truth.params) < 3 * within.bse.to_numpy()).all()


# The treatment b, the mediator a and the confounder l; or t, x and l among the labels.
MEDIATIONS = {
    row: (DATA, f"y_all ~ b + {term} + l", "a ~ b + l", "b", options)
    for row, (_, term, options) in DESCRIPTIONS.items()
    if "outcome" not in row
} | {
    "a risk": (DATA, "I(y_all > 2) ~ b * mis(a, var=0.2)", "a ~ b", "b", {"family": "Binomial"}),
    "a rate": (LABELS, "d ~ t + mis(a, var=0.09)", "a ~ t", "t", {"family": "Poisson"}),
    "the treatment": (DATA, "y_all ~ mis(a, replicates=[a2]) + b", "b ~ a", "a", {}),
    "a confounder": (LABELS, "y ~ t + x + mis(c, var=0.25)", "x ~ t + c", "t", {}),
    "rates": (LABELS, f"y ~ t + mis(x, {RATES})", "x ~ t", "t", {}),
    "validated labels": (LABELS, "y ~ t + C(mis(x, validation=x_true))", "x ~ t", "t", {}),
    "raters": (LABELS, "y ~ t + C(mis(x, replicates=[x0, x1]))", "x ~ t", "t", {}),
    "long": (VISITS, "y ~ l + mis(visit, per=person)", "visit ~ l", "l", {}),
    "items": (VISITS, "y ~ l + mis(score, items=[i1, i2, i3])", "score ~ l", "l", {}),
}
TURNS = itertools.cycle(CORRECTIONS[1:])


@pytest.mark.parametrize(
    "turn, row, correction",
    [(k, row, own) for k, row in enumerate(MEDIATIONS) for own in ("auto", next(TURNS))],
)
def test_each_mediation(turn, row, correction):
    """Each has the default and another correction. The covariances and weights take turns."""
    data, formula, mediator, treatment, options = MEDIATIONS[row]
    options = options | {"family": family(options.get("family", "Gaussian"))}
    options |= {"eval_env": {"UNCERTAIN": UNCERTAIN}}
    options |= {"sampling_weights": 1 + data.index // 2 % 2} if turn % 2 else {}

    def model(correction):
        correction = quick(correction)
        return csme.mediation(formula, data, mediator, treatment, correction=correction, **options)

    with unchecked():
        try:
            result = model(correction).fit()
        except UnsupportedError as refusal:
            if row in ("`biomarker=`", "`instrument=`"):
                assert "replicates=" in str(refusal) and not proposed(refusal)
                return
            assert correction != "auto"
            return assert_advice_runs(refusal, model)
        covariances = [OF_ANY[1], ("cluster", {"groups": data.index // 10}), *OF_SINGLE_ROWS]
        other = result.with_cov(*covariances[turn % (2 if row == "long" else 5)])
        assert are_positive(result.effects().se, other.effects().se)
        if correction == "auto":
            opened = csme.load(io.BytesIO(saved(result)))
            assert str(opened) == str(result)
            np.testing.assert_allclose(opened.effects(0, 1).se, result.effects(0, 1).se)
