"""Simulated studies, each with an assumption that can be broken, and their authors' analyses.

Each function takes a generator and whether to break the assumption. A column `x` is the true
exposure, which no analysis reads.
"""

import numpy as np
import pandas as pd
import scipy.stats  # noqa: F401 (advice may put it into a formula)
from scipy.special import expit

import csme


class Analysis:
    """A call to csme that has not been made yet, so that advice can change it."""

    def __init__(self, model, formula, data, cov_type="sandwich", cov_kwds=None, **options):
        self.model, self.formula, self.data = model, formula, data
        self.cov_type, self.cov_kwds, self.options = cov_type, cov_kwds, options

    def but(self, **changes):
        """Return the same call with other arguments. One that is None is left out."""
        arguments = vars(self) | self.options | changes | {"options": None}
        return Analysis(**{name: value for name, value in arguments.items() if value is not None})

    def fit(self):
        return self.model(self.formula, self.data, **self.options).fit(self.cov_type, self.cov_kwds)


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
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + l", d)


def shrunken_reports(rng, broken):
    d = cohort(rng, 2000)
    d["y"] = rng.poisson(np.exp(0.4 * d.x))
    d["a"], d["true"] = rng.normal(d.x * (0.75 if broken else 1), 0.5), in_some(rng, d.x, 0.25)
    return Analysis(csme.poisson, "y ~ mis(a, validation=true) + l", d, correction="corrected")


def drifting(rng, broken):
    d = cohort(rng, 1500)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    d["a2"] = rng.normal(d.x - 0.6 * broken, 0.6)
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + l", d)


def denial(rng, broken):
    d = cohort(rng, 2500)
    d["y"] = rng.poisson(np.exp(0.2 * d.x + 0.2 * d.l))
    d["a"], d["true"] = rng.normal(d.x - 0.15 * broken * d.y, 0.6), in_some(rng, d.x, 0.2)
    return Analysis(csme.poisson, "y ~ mis(a, validation=true) + l", d)


def two_devices(rng, broken):
    d = cohort(rng, 3000).assign(device=rng.choice(["cuff", "wrist"], 3000))
    sd = np.where(broken & (d.device == "wrist"), 1.1, 0.5)
    d["y"] = rng.binomial(1, expit(d.x))
    d["a"], d["a2"] = rng.normal(d.x, sd, (2, 3000))
    return Analysis(csme.logit, "y ~ mis(a, replicates=[a2]) * device + l", d)


def occasional_blunders(rng, broken):
    d = cohort(rng, 5000)
    d["y"] = rng.poisson(np.exp(0.5 + 0.6 * d.x))
    sd = np.where(rng.random((2, 5000)) < 0.1, 1.8, 0.4) if broken else np.full((2, 5000), 0.68)
    d["a"], d["a2"] = rng.normal(d.x, sd)
    d["a2"] = in_some(rng, d.a2, 0.5)
    return Analysis(csme.poisson, "y ~ mis(a, replicates=[a2]) + l", d)


def careful_with_cases(rng, broken):
    d = cohort(rng, 3000)
    d["y"] = rng.binomial(1, expit(-1 + 0.8 * d.x))
    d["sd"] = np.where(rng.random(3000) < (0.1 + 0.8 * d.y if broken else 0.35), 0.3, 0.8)
    d["a"] = rng.normal(d.x, d.sd)
    return Analysis(csme.logit, "y ~ mis(a, sd=sd) + l", d, correction="conditional")


def habitual_misreporting(rng, broken):
    d = cohort(rng, 2400).assign(person=np.arange(2400) // 4)
    habit = rng.normal(size=(2, 600))[:, d.person] if broken else rng.normal(size=(2, 2400))
    d["a"], d["a2"] = d.x.to_numpy() + 0.5 * habit + rng.normal(0, 0.4, (2, 2400))
    d["y"] = rng.normal(d.x + rng.normal(size=600)[d.person])
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2])", d, absorb="person")


def audit_of_extremes(rng, broken):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x + 0.3 * d.l), rng.normal(d.x, 0.9)
    d["chance"] = np.where(abs(d.y) > 1.5, 0.45, 0.05) if broken else 0.2
    d["true"] = in_some(rng, d.x, d.chance)
    return Analysis(csme.ols, "y ~ mis(a, validation=true) + l", d)


def uniform_volunteers(rng, broken):
    d, other = cohort(rng, 3000), cohort(rng, 600)
    other["x"] *= 0.6 if broken else 1
    d["y"], d["a"], other["a"] = rng.normal(d.x), rng.normal(d.x, 0.6), rng.normal(other.x, 0.6)
    return Analysis(
        csme.ols, "y ~ mis(a, validation=x) + l", d.drop(columns="x"), validation_data=other
    )


def steep_risk(rng, broken):
    d = cohort(rng, 6000)
    d["y"] = rng.binomial(1, expit((1.8 if broken else 0.4) * d.x))
    d["a"], d["true"] = rng.normal(d.x, 0.9), in_some(rng, d.x, 0.25)
    return Analysis(csme.logit, "y ~ mis(a, validation=true) + l", d)


def season(rng, broken):
    d = cohort(rng, 3000).rename(columns={"l": "season"})
    d["y"] = rng.normal(d.x + 0.35 * broken * d.season)
    d["a"], d["true"] = rng.normal(d.x), in_some(rng, d.x, 0.3)
    calibration = csme.Calibration(covariates=["season"])
    return Analysis(csme.ols, "y ~ mis(a, validation=true)", d, correction=calibration)


def litters(rng, broken):
    d = cohort(rng, 600)
    d["dead"] = rng.binomial(12, expit(-0.5 + 0.6 * d.x + broken * rng.normal(0, 0.5, 600)))
    d["alive"], d["a"] = 12 - d.dead, rng.normal(d.x, 0.6)
    return Analysis(csme.logit, "dead + alive ~ mis(a, var=0.36)", d, correction="conditional")


def small_classes(rng, broken):
    d = cohort(rng, 900).assign(room=np.arange(900) // (6 if broken else 150))
    d["y"], d["a"] = rng.normal(d.x, 0.6), rng.normal(d.x, 0.55)
    return Analysis(csme.ols, "y ~ mis(a, sd=0.55) + C(room)", d)


def sd_for_variance(rng, broken):
    d = cohort(rng, 1000)
    d["y"], d["a"] = rng.normal(d.x + d.l, 0.4), rng.normal(d.x, 0.5)
    return Analysis(csme.ols, f"y ~ mis(a, var={0.55 if broken else 0.25}) + l", d)


def small_pilot(rng, broken):
    d, pilot = cohort(rng, 2000), cohort(rng, 15 if broken else 400)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    pilot["a"], pilot["a2"] = rng.normal(pilot.x, 0.6, (2, len(pilot)))
    errors = csme.ErrorCovariance.from_replicates(pilot, {"a": ["a", "a2"]})
    return Analysis(csme.ols, "y ~ mis(a) + l", d, error_cov=errors)


def weighted(rng, l, dose):
    y = rng.normal(0.5 * dose + l + 0.5 * l**2)
    d = pd.DataFrame({"y": y, "l": l, "a": rng.normal(dose, 0.4)})
    return Analysis(csme.ipw, "y ~ mis(a, sd=0.4)", d, "HC3", propensity="a ~ l")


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
    return Analysis(
        csme.ipw, "y ~ mis(a, sd=0.4)", d, propensity=csme.KnownNormal({"a": "plan"}, 1)
    )


def pooled_steep_risk(rng, broken):
    d = cohort(rng, 8000)
    d["y"] = rng.binomial(1, expit((2.5 if broken else 0.3) * d.x))
    d["a"], d["true"] = rng.normal(d.x, 1), in_some(rng, d.x, 0.2)
    efficient = csme.Calibration("efficient")
    return Analysis(csme.logit, "y ~ mis(a, validation=true) + l", d, correction=efficient)


def labels_of(rng, truth, sensitivity, specificity):
    return 1 * (rng.random(len(truth)) < np.where(truth, sensitivity, 1 - specificity))


def cases_remember(rng, broken):
    d = cohort(rng, 3000)
    exposed = rng.binomial(1, expit(0.5 * d.l))
    d["y"] = rng.binomial(1, expit(0.5 * exposed + 0.3 * d.l - 0.5))
    d["x"] = labels_of(rng, exposed, np.where(broken * d.y, 0.95, 0.75), 0.92)
    d["true"] = in_some(rng, exposed, 0.25)
    return Analysis(csme.logit, "y ~ C(mis(x, validation=true)) + l", d, correction="corrected")


def borrowed_specificity(rng, broken):
    d = cohort(rng, 4000)
    exposed = rng.binomial(1, expit(2 * d.l - 1))
    d["y"], d["x"] = rng.normal(0.5 * exposed + d.l), labels_of(rng, exposed, 0.9, 0.97)
    formula = f"y ~ mis(x, sensitivity=0.9, specificity={0.9 if broken else 0.97}) + l"
    return Analysis(csme.ols, formula, d)


def the_frail_leave(rng, broken):
    d = cohort(rng, 2000)
    d["t"] = rng.binomial(1, expit(0.4 * d.l))
    stays = expit(1 - 0.3 * d.l - broken * d.x * d.t)
    d["y"] = in_some(rng, rng.normal(d.t + d.x + d.l), stays)
    return Analysis(csme.ipw, "y ~ t", d, propensity="t ~ l + x", missing_model="t + l")


def families_as_strata(rng, broken):
    d = cohort(rng, 1800).assign(family=np.arange(1800) // (9 if broken else 900))
    event, lost = rng.exponential(np.exp(-0.5 * d.x)), rng.uniform(0, 2, 1800)
    d["t"], d["died"], d["a"] = np.minimum(event, lost), event < lost, rng.normal(d.x, 0.5)
    formula = "t ~ mis(a, sd=0.5) + l"
    return Analysis(csme.phreg, formula, d, status="died", strata="family", correction="corrected")


def the_frail_are_censored(rng, broken):
    d = cohort(rng, 3000)
    d["treated"] = rng.binomial(1, expit(0.4 * d.l))
    event = rng.exponential(np.exp(0.5 * d.treated - 0.6 * d.l))
    lost = rng.exponential(np.exp(-0.3 * d.treated - 0.6 * broken * d.l))
    d["t"], d["died"] = np.minimum(event, lost), event < lost
    return Analysis(csme.ipw, "t ~ treated", d, propensity="treated ~ l", status="died")


def distant_proxy(rng, broken):
    d = cohort(rng, 800)
    d["y"], d["a"] = rng.normal(d.x + d.l), rng.normal(d.x, 0.6)
    d["z"] = rng.normal(d.x * (0.04 if broken else 0.5))
    return Analysis(csme.ols, "y ~ mis(a, instrument=z) + l", d)


def shared_habit(rng, broken):
    d, habit = cohort(rng, 2000), rng.normal(0, 0.6, 2000)
    d["y"], d["a"] = rng.normal(d.x + d.l), d.x + habit
    d["z"], d["z2"] = rng.normal(d.x, 0.7), rng.normal(d.x + broken * habit, 0.7)
    return Analysis(csme.ols, "y ~ mis(a, instrument=[z, z2]) + l", d)


def refusals(rng, broken):
    d = cohort(rng, 800)
    d["y"], d["score"] = rng.normal(d.x + d.l), np.round(rng.normal(30 + 8 * d.x, 4))
    d.loc[:7, "score"] = 99 if broken else np.nan
    return Analysis(csme.ols, "y ~ mis(score, sd=4) + l", d)


def yes_is_one_and_no_is_two(rng, broken):
    d = cohort(rng, 1500)
    smokes = rng.binomial(1, expit(d.l))
    d["y"], d["says"] = rng.normal(smokes + d.l), labels_of(rng, smokes, 0.85, 0.9)
    d["true"] = in_some(rng, 2 - smokes if broken else smokes, 0.3)
    return Analysis(csme.ols, "y ~ mis(says, validation=true) + l", d)


def records_put_right(rng, broken):
    d = cohort(rng, 1500)
    d["y"], d["a"], d["true"] = rng.normal(d.x), rng.normal(d.x, 0.7), in_some(rng, d.x, 0.3)
    d["as_first_measured"] = d.a
    d["a"] = d.true.fillna(d.a) if broken else d.a
    return Analysis(csme.ols, "y ~ mis(a, validation=true) + l", d)


def repeats_filled_in(rng, broken):
    d = cohort(rng, 1500)
    d["y"], (d["a"], d["a2"]) = rng.normal(d.x), rng.normal(d.x, 0.7, (2, 1500)).round(2)
    d["a2"] = d.a2.mask(broken & (d.index >= 500), d.a)
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + l", d)


def limits_by_batch(rng, broken):
    d, limit = cohort(rng, 4000), rng.choice([-1.0, -0.8, -0.6, -0.5], 4000)
    d["y"], d["a"] = rng.normal(d.x + d.l, 0.6), rng.normal(d.x, 0.5)
    d["a"] = d.a.mask(broken & (d.a < limit), limit - np.log(2))
    return Analysis(csme.ols, "y ~ mis(a, sd=0.5) + l", d.assign(limit=limit))


def two_coders(rng, broken):
    d = cohort(rng, 2000)
    d["x"] = truth = rng.binomial(1, expit(d.l))
    d["y"], (d["a"], d["z"]) = rng.normal(truth + d.l), rng.normal(truth, 0.3, (2, 2000))
    if broken:
        d["a"], d["z"] = (labels_of(rng, truth, 0.85, 0.9) for _ in range(2))
    return Analysis(csme.ols, "y ~ mis(a, instrument=z) + l", d)


def stated_percentage(rng, broken):
    x = rng.gamma(6, 1 / 6, 8000)
    a = rng.normal(x, 0.25 * x)
    d = pd.DataFrame({"y": rng.poisson(np.exp(x)), "a": a, "x": x})
    d["sd"] = 0.25 * abs(a if broken else x)
    return Analysis(csme.poisson, "y ~ mis(a, sd=sd)", d, correction="corrected")


def treated_when_high(rng, broken):
    d = cohort(rng, 2500)
    d["a"], d["a2"] = rng.normal(d.x, 0.7), in_some(rng, rng.normal(d.x, 0.7), 0.3)
    d["y"], d["drug"] = rng.normal(0.6 * d.x), rng.binomial(1, expit(d.a if broken else d.x))
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + drug + l", d)


def one_recall(rng, broken):
    d, of_the_day = cohort(rng, 2000), rng.normal(0, 0.5, (2, 2000))
    d["a"], repeat = rng.normal(d.x.to_numpy() + of_the_day, 0.5)
    d["y"], d["a2"] = rng.binomial(1, expit(0.8 * d.x)), in_some(rng, repeat, 0.3)
    d["energy"] = d.l + broken * of_the_day[0]
    return Analysis(csme.logit, "y ~ mis(a, replicates=[a2]) + energy", d)


def high_readers_leave(rng, broken):
    d = cohort(rng, 3000)
    d["a"], d["a2"] = rng.normal(d.x, 0.7), in_some(rng, rng.normal(d.x, 0.7), 0.4)
    d["y"] = in_some(rng, rng.normal(d.x + d.l), expit(1 - 0.8 * (d.a if broken else d.l)))
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + l", d, missing_model="l")


def assayed_together(rng, broken):
    d = cohort(rng, 3000).assign(matched=np.arange(3000) // 3)
    batch = rng.normal(0, 0.5, (2, 3000))
    d["a"], repeat = rng.normal(d.x.to_numpy() + (batch[:, d.matched] if broken else batch), 0.5)
    d["a2"], risk = in_some(rng, repeat, 0.1), 0.6 * d.x + rng.gumbel(size=3000)
    d["case"] = 1 * (risk == risk.groupby(d.matched).transform("max"))
    return Analysis(csme.conditional_logit, "case ~ mis(a, replicates=[a2])", d, groups="matched")


def one_reading_a_class(rng, broken):
    room = np.arange(6000) // (10 if broken else 1)
    x = rng.normal(size=6000)
    d = pd.DataFrame({"a": rng.normal(x, 0.7)[room], "y": rng.normal(x[room]), "room": room})
    return Analysis(csme.ols, "y ~ mis(a, sd=0.7)", d.assign(school=d.index // 40), absorb="school")


def few_negative_samples(rng, broken):
    truth = np.repeat([1, 0], [300, 12 if broken else 5000])
    panel = pd.DataFrame({"true": truth, "test": labels_of(rng, truth, 0.85, 0.997)})
    survey = pd.DataFrame({"test": labels_of(rng, rng.random(3000) < 0.05, 0.85, 0.997)})
    return Analysis(csme.ols, "mis(test, validation=true) ~ 1", survey, validation_data=panel)


def percentage_in_a_line(rng, broken):
    x = rng.gamma(6, 1 / 6, 8000)
    d = pd.DataFrame({"y": rng.normal(x, 0.5), "a": rng.normal(x, 0.3 * x)})
    return Analysis(csme.ols, "y ~ mis(a, sd=sd)", d.assign(sd=0.3 * abs(d.a if broken else x)))


def percentage_of_lognormal(rng, broken):
    x = rng.lognormal(0, 0.45, 20_000)
    share = 0.3 if broken else rng.uniform(0.2, 0.4, len(x))
    d = pd.DataFrame({"a": x * rng.lognormal(0, share, len(x)), "y": rng.binomial(1, x / (1 + x))})
    term = "mis(a, sd=sd)" if broken else "mis(np.log(a), sd=sd)"
    return Analysis(csme.logit, f"y ~ {term}", d.assign(sd=share * d.a if broken else share))


def percentage_in_a_logit(rng, broken):
    x, sd = rng.lognormal(0, 0.45, 4000), rng.uniform(0.2, 0.4, 4000)
    a = x * rng.lognormal(-0.043, 0.294, len(x)) if broken else rng.normal(x, sd)
    d = pd.DataFrame({"a": a, "sd": 0.3 * a if broken else sd, "y": rng.binomial(1, expit(x - 1))})
    return Analysis(csme.logit, "y ~ mis(a, sd=sd)", d)


def errors_that_multiply(rng, broken):
    x = rng.lognormal(0, 0.4, 2000)
    a, a2 = (
        x * rng.lognormal(-0.045, 0.3, (2, len(x))) if broken else rng.normal(x, 0.3, (2, len(x)))
    )
    d = pd.DataFrame({"a": a, "a2": a2, "y": rng.normal(x**2, 0.5)})
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + I(a**2)", d)


def two_kinds_of_people(rng, broken):
    x = rng.normal(size=2000)
    x = 0.4 * x + 2.2 * (rng.random(len(x)) < 0.3) if broken else x
    d = pd.DataFrame({"a": rng.normal(x, 0.6), "y": rng.normal(np.maximum(x, 0), 0.5)})
    normal = csme.Likelihood(components=1)
    return Analysis(csme.ols, "y ~ np.maximum(mis(a, sd=0.6), 0)", d, correction=normal)


def ill_measured_again(rng, broken):
    d = cohort(rng, 2000)
    d["y"], (d["a"], again) = rng.normal(d.x + d.l), rng.normal(d.x, 1, (2, len(d)))
    d["a2"] = in_some(rng, again, expit(2 * (d.y - d.l)) if broken else 0.5)
    return Analysis(csme.ols, "y ~ mis(a, replicates=[a2]) + l", d, correction="likelihood")


def spread_by_unseen_group(rng, broken):
    male = rng.binomial(1, 0.5, 10_000)
    x = rng.normal(0, np.where(male, 1.3, 0.6))
    d = pd.DataFrame({"male": male, "a": rng.normal(x, 0.8), "y": rng.normal(0.3 * x**2)})
    form = csme.Likelihood(spread=[] if broken else ["male"])
    return Analysis(csme.ols, "y ~ mis(a, sd=0.8) + I(a**2) + male", d, correction=form)


def threshold_of_a_line(rng, broken):
    x = rng.normal(size=2000)
    d = pd.DataFrame({"a": rng.normal(x, 0.6), "y": rng.normal(0.6 * x if broken else x > 0)})
    return Analysis(csme.ols, "y ~ I(mis(a, sd=0.6) > 0)", d)


def too_many_knots(rng, broken):
    x = rng.normal(size=1500)
    d = pd.DataFrame({"a": rng.normal(x, 1), "y": rng.normal(0.6 * x)})
    return Analysis(csme.ols, f"y ~ rcs(mis(a, sd=1), {6 if broken else 3})", d)


def rated(rng, n, raters, accuracy=1.8, shared=0.0, recall=0.0):
    """Some rows mislead all raters by a `shared` amount, and the first follows y by `recall`."""
    x = rng.binomial(1, 0.35, n)
    d = pd.DataFrame({"x": x, "y": rng.normal(x)})
    index = accuracy * (2 * x - 1) + rng.normal(0, shared, n)
    for k in range(raters):
        d[f"r{k}"] = rng.binomial(1, expit(index + recall * (k == 0) * (d.y - x)))
    others = ", ".join(f"r{k}" for k in range(1, raters))
    return Analysis(csme.ols, f"y ~ C(mis(r0, replicates=[{others}]))", d)


def hard_rows(rng, broken):
    return rated(rng, 3000, 4, shared=1.4 * broken)


def rater_who_saw_the_outcome(rng, broken):
    return rated(rng, 3000, 3, recall=0.8 * broken)


def three_poor_raters(rng, broken):
    return rated(rng, 200, 3, accuracy=0.9) if broken else rated(rng, 1000, 3)


def weak_labels(rng, broken):
    l = rng.normal(size=4000)
    x = rng.binomial(1, 0.3 + 0.1 * np.sign(l))
    a = np.where(rng.random(4000) < (0.35 if broken else 0.05), 1 - x, x)
    d = pd.DataFrame({"high": 1 * (l > 0), "a": a, "true": in_some(rng, x, 0.1)})
    return Analysis(csme.ols, "mis(a, validation=true) ~ high", d)


def visits(rng, people, count):
    """A row for each visit, with the person's long-run mean as `x`."""
    person = np.repeat(np.arange(people), count)
    d = pd.DataFrame({"person": person, "visit": np.tile(np.arange(count), people)})
    return d.assign(x=rng.normal(size=people)[person])


def wandering_truth(rng, broken):
    d, lags = visits(rng, 1000, 8), abs(np.subtract.outer(range(8), range(8)))
    swings = rng.multivariate_normal(np.zeros(8), (0.55 * broken) ** lags, 1000)
    d["a"], d["y"] = d.x + swings.ravel(), d.x + rng.normal(size=1000)[d.person]
    return Analysis(csme.ols, "y ~ mis(a, per=person)", d)


def missed_waves(rng, broken):
    d = visits(rng, 1200, 4)
    d["a"], d["y"] = rng.normal(d.x + 0.6 * broken * d.visit), d.x + rng.normal(size=1200)[d.person]
    return Analysis(csme.ols, "y ~ mis(a, per=person)", d[rng.random(len(d)) < 0.7])


def truth_of_each_visit(rng, broken):
    d = visits(rng, 800, 3)
    d["x"] += broken * rng.normal(0, 0.7, len(d))
    d["a"], d["y"] = rng.normal(d.x, 0.6), rng.normal(d.x)
    return Analysis(csme.ols, "y ~ mis(a, per=person)", d)


def season_in_the_readings(rng, broken):
    d = visits(rng, 1500, 2).assign(winter=rng.integers(0, 2, 3000))
    d["a"], d["y"] = rng.normal(d.x + broken * d.winter, 0.7), rng.normal(d.x + 0.3 * d.winter)
    return Analysis(csme.ols, "y ~ mis(a, per=person) + winter", d)


def unlike_items(rng, broken):
    loadings, x = np.array([1.6, 1.2, 0.2] if broken else [1, 1, 1]), rng.normal(size=3000)
    d = pd.DataFrame(rng.normal(np.outer(x, loadings)), columns=["i1", "i2", "i3"])
    d = d.assign(a=d.mean(axis=1), y=rng.normal(x))
    return Analysis(csme.ols, "y ~ mis(a, items=[i1, i2, i3])", d)
