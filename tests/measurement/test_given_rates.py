"""Predictive values, rates by level, and a validation study that is a table of counts."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_recovers, assert_same_fit, cohort, labelled, public, told

import csme
from csme.exceptions import InputError, OptionError

TABLE = {"case": [1, 1, 0, 0], "says": [1, 0, 1, 0], "n": [300, 700, 200, 800]}


def fit(keywords, *covariance, **names):
    model = csme.logit(f"case ~ mis(says, {keywords})", TABLE, freq_weights="n", eval_env=names)
    return model.fit(*covariance)


def test_bodnars_predictive_values_as_episensr_has_them():
    table = public("episensr_tables.csv").query("study == 'bodnar'")
    term = "mis(exposure, ppv={1: 0.65, 0: 0.74}, npv={1: 1, 0: 0.98}, by=outcome)"
    result = csme.logit(f"outcome ~ {term}", table, freq_weights="n").fit()
    assert np.exp(result.params.iloc[1]).round(4) == 0.9522


def test_one_pair_of_predictive_values_is_applied_with_a_warning():
    result, (warning,) = told(lambda: fit("ppv=0.8, npv=0.95"))
    assert result.params.iloc[1] == pytest.approx(special.logit(0.275) - special.logit(0.2))
    assert "by=" in warning


def test_values_by_the_outcome_leave_a_confounder_and_other_groups_uncorrected_and_say_so():
    data, term = labelled(8000), "mis(x, ppv={0: 0.8, 1: 0.9}, npv=0.9, by=d_all)"
    _, (warning,) = told(csme.logit(f"d_all ~ {term} + l", data).fit)
    assert "less common, by l." in warning
    result = csme.distribution(term, data).fit()
    assert told(lambda: result.mean(by=data.l > 0))[1] and not told(lambda: result.mean("d_all"))[1]


def test_the_predictive_values_that_some_rates_imply_give_their_estimate():
    by_rates = fit("sensitivity=0.9, specificity=0.95")
    labels = np.array([0.2, 0.3])
    true = (labels - 0.05) / 0.85
    ppv, npv = (dict(enumerate(v)) for v in (0.9 * true / labels, 0.95 * (1 - true) / (1 - labels)))
    np.testing.assert_allclose(fit("ppv=p, npv=q, by=case", p=ppv, q=npv).params, by_rates.params)


@pytest.mark.parametrize("first, second", [("sensitivity", "specificity"), ("ppv", "npv")])
def test_each_levels_distribution_adds_its_own_variance(first, second):
    priors, keywords = {1: stats.beta(90, 10), 0: stats.beta(70, 30)}, f"{first}=r, {second}=0.95"

    def at(level=None, step=0.0):
        rates = {k: own.median() + step * (k == level) for k, own in priors.items()}
        return fit(f"{keywords}, by=case", r=rates)

    result = fit(f"{keywords}, by=case", r=priors)
    slopes = {k: (at(k, 1e-5).params - at(k, -1e-5).params) / 2e-5 for k in priors}
    expected = at().bse ** 2 + sum((slopes[k] * priors[k].std()) ** 2 for k in priors)
    np.testing.assert_allclose(result.bse**2, expected, rtol=1e-4)
    assert "where case is 1" in " ".join(str(result).split())


@pytest.mark.parametrize("is_external", [False, True])
def test_rates_are_estimated_by_level(is_external):
    other = {"validation_data": labelled(3000, 1, seed=1)} if is_external else {}
    formula = "d_all ~ C(mis(recalled, validation=x_true, by=d_all)) + l"
    result = csme.logit(formula, labelled(20_000, 0.15), **other).fit()
    assert_recovers(result, [-0.5, 0.8, 0.5])
    assert result.nuisance.filter(like="sensitivity", axis=0).estimate.round(1).tolist()[0] == 0.7


def test_a_sensitivity_analysis_of_predictive_values():
    result = fit("sensitivity=0.9, specificity=0.95")
    frame = result.sensitivity(ppv=[1], npv=[1]).summary_frame()
    np.testing.assert_allclose(frame.estimate, result.naive.params)
    with pytest.raises(OptionError, match="give both ppv= and npv="):
        result.sensitivity(ppv=[0.9])


@pytest.mark.parametrize("main_has_counts", [True, False])
def test_the_counts_of_a_validation_study_are_its_rows_repeated(main_has_counts):
    data, study = cohort(300), cohort(60, 1, seed=1).assign(n=np.arange(60) % 4)
    data, formula = (
        data.assign(n=2) if main_has_counts else data,
        "y_all ~ mis(a, validation=a_true)",
    )
    rows = study.loc[study.index.repeat(study.n)].drop(columns="n")
    counts = {"freq_weights": "n"} if main_has_counts else {}
    counted = csme.ols(formula, data, validation_data=study, freq_weights="n").fit()
    assert_same_fit(counted, csme.ols(formula, data, validation_data=rows, **counts).fit())
    with pytest.raises(InputError, match="must be whole numbers"):
        csme.ols(formula, data, validation_data=study.assign(n=0.5), freq_weights="n")


@pytest.mark.parametrize(
    "keywords, words",
    [
        ("ppv=0.8", "needs npv= too"),
        ("ppv=0.8, specificity=0.9", "described twice"),
        ("ppv=80, npv=0.9", "If that is a percentage"),
        ("ppv=0.2, npv=0.1", "ppv and npv of says add up to 0.3"),
        ("ppv={1: 0.8, 0: 0.7}, npv=0.9", "Name their column with by="),
        ("ppv={1: 0.8}, npv=0.9, by=case", "no rate for the level 0 of case"),
        ("ppv={1: 0.8, 0: 'a'}, npv=0.9, by=case", "one number or one distribution"),
        ("sensitivity=0.8, specificity=0.9, by=case", "needs a rate for each of its levels"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(InputError, match=words):
        fit(keywords)
