"""For each check, a study in which its assumption fails and a twin in which it holds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import csme

Random = np.random.Generator


class Design(NamedTuple):
    """`fit` takes a generator and whether the assumption is to be broken."""

    assumption: str
    failure: str
    fit: Callable[[Random, bool], csme.Results]


def in_some(rng, values, chance):
    return np.where(rng.random(len(values)) < chance, values, np.nan)


def cohort(rng, n):
    """A covariate, and a true exposure of variance 1."""
    l = rng.normal(size=n)
    return pd.DataFrame({"l": l, "x": 0.4 * l + rng.normal(0, 0.84**0.5, n)})


def mistyped(rng, broken):
    d = cohort(rng, 800)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.35)
    d["a2"] = rng.normal(d.x, 0.35, 800)
    d.loc[120:, "a2"] = np.nan
    d.loc[7, "a2"] += 8 * broken
    return csme.ols("y ~ mis(a, replicates=[a2]) + l", d).fit()


def shrunken_reports(rng, broken):
    d = cohort(rng, 2000)
    d["y"] = rng.poisson(np.exp(0.4 * d.x))
    d["a"], d["true"] = rng.normal(d.x * (0.75 if broken else 1), 0.5), in_some(rng, d.x, 0.25)
    return csme.poisson("y ~ mis(a, validation=true) + l", d, correction="corrected").fit()


def drifting(rng, broken):
    d = cohort(rng, 1500)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    d["a2"] = rng.normal(d.x - 0.6 * broken, 0.6)
    return csme.ols("y ~ mis(a, replicates=[a2]) + l", d).fit()


def denial(rng, broken):
    d = cohort(rng, 2500)
    d["y"] = rng.poisson(np.exp(0.2 * d.x + 0.2 * d.l))
    d["a"], d["true"] = rng.normal(d.x - 0.15 * broken * d.y, 0.6), in_some(rng, d.x, 0.2)
    return csme.poisson("y ~ mis(a, validation=true) + l", d).fit()


def two_devices(rng, broken):
    d = cohort(rng, 3000).assign(device=rng.choice(["cuff", "wrist"], 3000))
    sd = np.where(broken & (d.device == "wrist"), 1.1, 0.5)
    d["y"] = rng.binomial(1, expit(d.x))
    d["a"], d["a2"] = rng.normal(d.x, sd, (2, 3000))
    return csme.logit("y ~ mis(a, replicates=[a2]) * device + l", d).fit()


def occasional_blunders(rng, broken):
    d = cohort(rng, 5000)
    d["y"] = rng.poisson(np.exp(0.5 + 0.6 * d.x))
    sd = np.where(rng.random((2, 5000)) < 0.1, 1.8, 0.4) if broken else np.full((2, 5000), 0.68)
    d["a"], d["a2"] = rng.normal(d.x, sd)
    d["a2"] = in_some(rng, d.a2, 0.5)
    return csme.poisson("y ~ mis(a, replicates=[a2]) + l", d).fit()


def careful_with_cases(rng, broken):
    d = cohort(rng, 3000)
    d["y"] = rng.binomial(1, expit(-1 + 0.8 * d.x))
    d["sd"] = np.where(rng.random(3000) < (0.1 + 0.8 * d.y if broken else 0.35), 0.3, 0.8)
    d["a"] = rng.normal(d.x, d.sd)
    return csme.logit("y ~ mis(a, sd=sd) + l", d, correction="conditional").fit()


def habitual_misreporting(rng, broken):
    d = cohort(rng, 2400).assign(person=np.arange(2400) // 4)
    habit = rng.normal(size=(2, 600))[:, d.person] if broken else rng.normal(size=(2, 2400))
    d["a"], d["a2"] = d.x.to_numpy() + 0.5 * habit + rng.normal(0, 0.4, (2, 2400))
    d["y"] = rng.normal(d.x + rng.normal(size=600)[d.person])
    return csme.ols("y ~ mis(a, replicates=[a2])", d, absorb="person").fit()


def audit_of_extremes(rng, broken):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x + 0.3 * d.l), rng.normal(d.x, 0.9)
    d["true"] = in_some(rng, d.x, np.where(abs(d.y) > 1.5, 0.45, 0.05) if broken else 0.2)
    return csme.ols("y ~ mis(a, validation=true) + l", d).fit()


def uniform_volunteers(rng, broken):
    d, other = cohort(rng, 3000), cohort(rng, 600)
    other["x"] *= 0.6 if broken else 1
    d["y"], d["a"], other["a"] = rng.normal(d.x), rng.normal(d.x, 0.6), rng.normal(other.x, 0.6)
    return csme.ols(
        "y ~ mis(a, validation=x) + l", d.drop(columns="x"), validation_data=other
    ).fit()


def steep_risk(rng, broken):
    d = cohort(rng, 6000)
    d["y"] = rng.binomial(1, expit((1.8 if broken else 0.4) * d.x))
    d["a"], d["true"] = rng.normal(d.x, 0.9), in_some(rng, d.x, 0.25)
    return csme.logit("y ~ mis(a, validation=true) + l", d).fit()


def season(rng, broken):
    d = cohort(rng, 3000).rename(columns={"l": "season"})
    d["y"] = rng.normal(d.x + 0.35 * broken * d.season)
    d["a"], d["true"] = rng.normal(d.x), in_some(rng, d.x, 0.3)
    calibration = csme.Calibration(covariates=["season"])
    return csme.ols("y ~ mis(a, validation=true)", d, correction=calibration).fit()


def litters(rng, broken):
    d = cohort(rng, 600)
    d["dead"] = rng.binomial(12, expit(-0.5 + 0.6 * d.x + broken * rng.normal(0, 0.5, 600)))
    d["alive"], d["a"] = 12 - d.dead, rng.normal(d.x, 0.6)
    return csme.logit("dead + alive ~ mis(a, var=0.36)", d, correction="conditional").fit()


def small_classes(rng, broken):
    d = cohort(rng, 900).assign(room=np.arange(900) // (6 if broken else 150))
    d["y"], d["a"] = rng.normal(d.x, 0.6), rng.normal(d.x, 0.55)
    return csme.ols("y ~ mis(a, sd=0.55) + C(room)", d).fit()


def sd_for_variance(rng, broken):
    d = cohort(rng, 1000)
    d["y"], d["a"] = rng.normal(d.x + d.l, 0.4), rng.normal(d.x, 0.5)
    return csme.ols(f"y ~ mis(a, var={0.55 if broken else 0.25}) + l", d).fit()


def small_pilot(rng, broken):
    d, pilot = cohort(rng, 2000), cohort(rng, 15 if broken else 400)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    pilot["a"], pilot["a2"] = rng.normal(pilot.x, 0.6, (2, len(pilot)))
    errors = csme.ErrorCovariance.from_replicates(pilot, {"a": ["a", "a2"]})
    return csme.ols("y ~ mis(a) + l", d, error_cov=errors).fit()


def weighted(rng, l, dose):
    y = rng.normal(0.5 * dose + l + 0.5 * l**2)
    d = pd.DataFrame({"y": y, "l": l, "a": rng.normal(dose, 0.4)})
    return csme.ipw("y ~ mis(a, sd=0.4)", d, "a ~ l").fit("HC3")


def by_indication(rng, broken):
    l = rng.normal(size=2000)
    return weighted(rng, l, rng.normal((0.9 if broken else 0.3) * l))


def dose_curved_in_age(rng, broken):
    l = rng.uniform(-1.7, 1.7, 2000)
    return weighted(rng, l, rng.normal(0.2 * l + 0.2 * broken * l**2))


def stale_protocol(rng, broken):
    l = rng.uniform(-1.7, 1.7, 2000)
    dose = rng.normal((0.35 if broken else 0.2) * l)
    d = pd.DataFrame({"y": rng.normal(0.5 * dose + l), "a": rng.normal(dose, 0.4), "plan": 0.2 * l})
    return csme.ipw("y ~ mis(a, sd=0.4)", d, csme.KnownNormal({"a": "plan"}, 1)).fit()


def pooled_steep_risk(rng, broken):
    d = cohort(rng, 8000)
    d["y"] = rng.binomial(1, expit((2.5 if broken else 0.3) * d.x))
    d["a"], d["true"] = rng.normal(d.x, 1), in_some(rng, d.x, 0.2)
    efficient = csme.Calibration("efficient")
    return csme.logit("y ~ mis(a, validation=true) + l", d, correction=efficient).fit()


def labels_of(rng, truth, sensitivity, specificity):
    return 1 * (rng.random(len(truth)) < np.where(truth, sensitivity, 1 - specificity))


def cases_remember(rng, broken):
    d = cohort(rng, 3000)
    exposed = rng.binomial(1, expit(0.5 * d.l))
    d["y"] = rng.binomial(1, expit(0.5 * exposed + 0.3 * d.l - 0.5))
    d["x"] = labels_of(rng, exposed, np.where(broken * d.y, 0.95, 0.75), 0.92)
    d["true"] = in_some(rng, exposed, 0.25)
    return csme.logit("y ~ C(mis(x, validation=true)) + l", d, correction="corrected").fit()


def borrowed_specificity(rng, broken):
    d = cohort(rng, 4000)
    exposed = rng.binomial(1, expit(2 * d.l - 1))
    d["y"], d["x"] = rng.normal(0.5 * exposed + d.l), labels_of(rng, exposed, 0.9, 0.97)
    formula = f"y ~ mis(x, sensitivity=0.9, specificity={0.9 if broken else 0.97}) + l"
    return csme.ols(formula, d).fit()


def the_frail_leave(rng, broken):
    d = cohort(rng, 2000)
    d["t"] = rng.binomial(1, expit(0.4 * d.l))
    stays = expit(1 - 0.3 * d.l - broken * d.x * d.t)
    d["y"] = in_some(rng, rng.normal(d.t + d.x + d.l), stays)
    return csme.ipw("y ~ t", d, "t ~ l + x", missing_model="t + l").fit()


def families_as_strata(rng, broken):
    d = cohort(rng, 1800).assign(family=np.arange(1800) // (9 if broken else 900))
    event, lost = rng.exponential(np.exp(-0.5 * d.x)), rng.uniform(0, 2, 1800)
    d["t"], d["died"], d["a"] = np.minimum(event, lost), event < lost, rng.normal(d.x, 0.5)
    formula = "t ~ mis(a, sd=0.5) + l"
    return csme.phreg(formula, d, "died", strata="family", correction="corrected").fit()


def the_frail_are_censored(rng, broken):
    d = cohort(rng, 3000)
    d["treated"] = rng.binomial(1, expit(0.4 * d.l))
    event = rng.exponential(np.exp(0.5 * d.treated - 0.6 * d.l))
    lost = rng.exponential(np.exp(-0.3 * d.treated - 0.6 * broken * d.l))
    d["t"], d["died"] = np.minimum(event, lost), event < lost
    return csme.ipw("t ~ treated", d, "treated ~ l", status="died").fit()


def distant_proxy(rng, broken):
    d = cohort(rng, 800)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    d["z"] = rng.normal(d.x * (0.04 if broken else 0.5))
    return csme.ols("y ~ mis(a, instrument=z) + l", d).fit()


def shared_habit(rng, broken):
    d, habit = cohort(rng, 2000), rng.normal(0, 0.6, 2000)
    d["y"], d["a"] = rng.normal(d.x + d.l), d.x + habit
    d["z"], d["z2"] = rng.normal(d.x, 0.7), rng.normal(d.x + broken * habit, 0.7)
    return csme.ols("y ~ mis(a, instrument=[z, z2]) + l", d).fit()


def refusals(rng, broken):
    d = cohort(rng, 800)
    d["y"], d["score"] = rng.normal(d.x + d.l), np.round(rng.normal(30 + 8 * d.x, 4))
    d.loc[:7, "score"] = 99 if broken else np.nan
    return csme.ols("y ~ mis(score, sd=4) + l", d).fit()


def yes_is_one_and_no_is_two(rng, broken):
    d = cohort(rng, 1500)
    smokes = rng.binomial(1, expit(d.l))
    d["y"], d["says"] = rng.normal(smokes + d.l), labels_of(rng, smokes, 0.85, 0.9)
    d["true"] = in_some(rng, 2 - smokes if broken else smokes, 0.3)
    return csme.ols("y ~ mis(says, validation=true) + l", d).fit()


def records_put_right(rng, broken):
    d = cohort(rng, 1500)
    d["y"], d["a"], d["true"] = rng.normal(d.x), rng.normal(d.x, 0.7), in_some(rng, d.x, 0.3)
    d["a"] = d.true.fillna(d.a) if broken else d.a
    return csme.ols("y ~ mis(a, validation=true) + l", d).fit()


def repeats_filled_in(rng, broken):
    d = cohort(rng, 1500)
    d["y"], (d["a"], d["a2"]) = rng.normal(d.x), rng.normal(d.x, 0.7, (2, 1500)).round(2)
    d["a2"] = d.a2.mask(broken & (d.index >= 500), d.a)
    return csme.ols("y ~ mis(a, replicates=[a2]) + l", d).fit()


def limits_by_batch(rng, broken):
    d, limit = cohort(rng, 4000), rng.choice([-1.0, -0.8, -0.6, -0.5], 4000)
    d["y"], d["a"] = rng.normal(d.x + d.l, 0.6), rng.normal(d.x, 0.5)
    d["a"] = d.a.mask(broken & (d.a < limit), limit - np.log(2))
    return csme.ols("y ~ mis(a, sd=0.5) + l", d).fit()


def two_coders(rng, broken):
    d = cohort(rng, 2000)
    truth = rng.binomial(1, expit(d.l))
    d["y"], (d["a"], d["z"]) = rng.normal(truth + d.l), rng.normal(truth, 0.3, (2, 2000))
    if broken:
        d["a"], d["z"] = (labels_of(rng, truth, 0.85, 0.9) for _ in range(2))
    return csme.ols("y ~ mis(a, instrument=z) + l", d).fit()


def stated_percentage(rng, broken):
    x = rng.gamma(6, 1 / 6, 8000)
    a = rng.normal(x, 0.25 * x)
    d = pd.DataFrame({"y": rng.poisson(np.exp(x)), "a": a, "sd": 0.25 * abs(a if broken else x)})
    return csme.poisson("y ~ mis(a, sd=sd)", d, correction="corrected").fit()


def treated_when_high(rng, broken):
    d = cohort(rng, 2500)
    d["a"], d["a2"] = rng.normal(d.x, 0.7), in_some(rng, rng.normal(d.x, 0.7), 0.3)
    d["y"], d["drug"] = rng.normal(0.6 * d.x), rng.binomial(1, expit(d.a if broken else d.x))
    return csme.ols("y ~ mis(a, replicates=[a2]) + drug + l", d).fit()


def one_recall(rng, broken):
    d, of_the_day = cohort(rng, 2000), rng.normal(0, 0.5, (2, 2000))
    d["a"], repeat = rng.normal(d.x.to_numpy() + of_the_day, 0.5)
    d["y"], d["a2"] = rng.binomial(1, expit(0.8 * d.x)), in_some(rng, repeat, 0.3)
    d["energy"] = d.l + broken * of_the_day[0]
    return csme.logit("y ~ mis(a, replicates=[a2]) + energy", d).fit()


def high_readers_leave(rng, broken):
    d = cohort(rng, 3000)
    d["a"], d["a2"] = rng.normal(d.x, 0.7), in_some(rng, rng.normal(d.x, 0.7), 0.4)
    d["y"] = in_some(rng, rng.normal(d.x + d.l), expit(1 - 0.8 * (d.a if broken else d.l)))
    return csme.ols("y ~ mis(a, replicates=[a2]) + l", d, missing_model="l").fit()


def assayed_together(rng, broken):
    d = cohort(rng, 3000).assign(matched=np.arange(3000) // 3)
    batch = rng.normal(0, 0.5, (2, 3000))
    d["a"], repeat = rng.normal(d.x.to_numpy() + (batch[:, d.matched] if broken else batch), 0.5)
    d["a2"], risk = in_some(rng, repeat, 0.1), 0.6 * d.x + rng.gumbel(size=3000)
    d["case"] = 1 * (risk == risk.groupby(d.matched).transform("max"))
    return csme.conditional_logit("case ~ mis(a, replicates=[a2])", d, "matched").fit()


def one_reading_a_class(rng, broken):
    room = np.arange(6000) // (10 if broken else 1)
    x = rng.normal(size=6000)
    d = pd.DataFrame({"a": rng.normal(x, 0.7)[room], "y": rng.normal(x[room])})
    return csme.ols("y ~ mis(a, sd=0.7)", d.assign(school=d.index // 40), absorb="school").fit()


def few_negative_samples(rng, broken):
    truth = np.repeat([1, 0], [300, 12 if broken else 5000])
    panel = pd.DataFrame({"true": truth, "test": labels_of(rng, truth, 0.85, 0.997)})
    survey = pd.DataFrame({"test": labels_of(rng, rng.random(3000) < 0.05, 0.85, 0.997)})
    return csme.ols("mis(test, validation=true) ~ 1", survey, validation_data=panel).fit()


_UNRELATED = "the error is unrelated to the other variables"
_WITHIN_UNITS = "the errors are independent within absorbed units"

DESIGNS = [
    Design("no single row sets the error's size", "one of 120 repeats is mistyped", mistyped),
    Design("the error is classical", "reports shrink towards zero", shrunken_reports),
    Design("the replicates are interchangeable", "second readings are lower", drifting),
    Design("the error is not differential", "the ill under-report", denial),
    Design("one error variance serves all rows", "one of two devices is noisier", two_devices),
    Design("the errors are normal", "a tenth of the readings are blunders", occasional_blunders),
    Design(
        "the error's size does not depend on the outcome",
        "cases are measured with care",
        careful_with_cases,
    ),
    Design(_WITHIN_UNITS, "people misreport by habit", habitual_misreporting),
    Design(
        "the subset with references is a random one",
        "extreme outcomes are audited",
        audit_of_extremes,
    ),
    Design(
        "the validation study is like this one", "its volunteers are more alike", uniform_volunteers
    ),
    Design("calibration is near enough to exact", "a steep logistic risk", steep_risk),
    Design(
        "the calibration's covariates act only through the exposure",
        "the season has an effect of its own",
        season,
    ),
    Design("the outcome has its family's dispersion", "litters differ in frailty", litters),
    Design("the exact terms are few beside the rows", "a dummy for each six pupils", small_classes),
    Design(
        "the residual variance is positive",
        "a standard deviation is given as a variance",
        sd_for_variance,
    ),
    Design("the error's size is well known", "a pilot of 15", small_pilot),
    Design("the weights have a small variance", "strong confounding by indication", by_indication),
    Design(
        "the propensity model is right", "the dose is curved in a covariate", dose_curved_in_age
    ),
    Design("the weights balance the covariates", "doses stray from the known plan", stale_protocol),
    Design("the two estimates that are pooled agree", "a steep logistic risk", pooled_steep_risk),
    Design("wrong labels depend on the true level alone", "cases recall more", cases_remember),
    Design(
        "the rates are possible in every kind of row",
        "the specificity is another population's",
        borrowed_specificity,
    ),
    Design(
        "the model of having the outcome is right", "it omits a cause of leaving", the_frail_leave
    ),
    Design("the risk sets are large", "strata of nine", families_as_strata),
    Design("censoring does not follow the confounders", "the frail leave", the_frail_are_censored),
    Design("the instruments are strong", "a distant proxy", distant_proxy),
    Design("the instruments agree", "one shares the error", shared_habit),
    Design("no number is a code for a missing value", "eight refusals are 99", refusals),
    Design(
        "the second measurement is coded like the first",
        "the reference has 1 for yes and 2 for no",
        yes_is_one_and_no_is_two,
    ),
    Design("no measurement is a copy of another", "checked rows are put right", records_put_right),
    Design("no measurement is a copy of another", "missing repeats are filled", repeats_filled_in),
    Design("the error is classical", "each batch has its limit of detection", limits_by_batch),
    Design("the error is classical", "a label has an instrument", two_coders),
    Design(
        "the error's size does not come from the measurement",
        "it is a quarter of the reading",
        stated_percentage,
    ),
    Design(_UNRELATED, "a high reading is treated", treated_when_high),
    Design(_UNRELATED, "a covariate comes from the same recall", one_recall),
    Design(_UNRELATED, "those with a high reading leave", high_readers_leave),
    Design(_WITHIN_UNITS, "a set is assayed in one batch", assayed_together),
    Design(_WITHIN_UNITS, "a class shares one reading", one_reading_a_class),
    Design(
        "the validated rows show each kind of mistake",
        "a good test has 12 negative samples",
        few_negative_samples,
    ),
]
