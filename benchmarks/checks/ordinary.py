"""Ordinary studies, each fitted as its author would: how often is the interval wrong in silence?

    python benchmarks/checks/ordinary.py [--datasets 200] [name ...]

A study is `sound` if nothing that matters is wrong with it, so that a warning is a false alarm.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from analyses import cohort, in_some
from joblib import Parallel, delayed
from scipy.special import expit

import csme

TWICE, CHECKED = "y ~ mis(a, replicates=[a2])", "y ~ mis(a, validation=true)"
POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


class Study(NamedTuple):
    """`interval` takes a generator, and gives the 95% interval of the target."""

    interval: Callable
    truth: float
    sound: bool


STUDIES: dict[str, Study] = {}


def study(truth, sound=False, term="mis(a)"):
    """The function returns results, or a contrast."""

    def register(function):
        def interval(rng):
            found = function(rng)
            bounds = found.conf_int()
            return bounds.loc[term] if isinstance(bounds, pd.DataFrame) else bounds[0]

        STUDIES[function.__name__] = Study(interval, truth, sound)

    return register


def skewed(rng, n):
    """A lognormal exposure of variance about 1."""
    return pd.DataFrame({"l": rng.normal(size=n), "x": rng.lognormal(0, 0.7, n)})


def two_groups(rng, n):
    """The exposure varies more in one."""
    s = rng.binomial(1, 0.5, n)
    return pd.DataFrame({"s": s, "x": rng.normal(0.2 * s, np.where(s, 1.2, 0.7))})


@study(1)
def high_readings_are_repeated(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.7)
    d["a2"] = np.where(d.a > 0.5, rng.normal(d.x, 0.7), np.nan)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1)
def extreme_readings_are_repeated(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.7)
    d["a2"] = np.where(abs(d.a) > 1.2, rng.normal(d.x, 0.7), np.nan)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1)
def the_repeat_is_more_careful(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.8)
    d["a2"] = in_some(rng, rng.normal(d.x, 0.4), 0.25)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1, sound=True)
def all_have_one_careful_reading(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"], d["a2"] = rng.normal(d.x), rng.normal(d.x, 0.8), rng.normal(d.x, 0.4)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1)
def the_repeat_is_on_another_scale(rng):
    d = cohort(rng, 2000)
    d["y"], d["a"], d["a2"] = rng.normal(d.x), rng.normal(d.x, 0.5), rng.normal(1.3 * d.x, 0.5)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1)
def repeats_mostly_from_the_noisy_site(rng):
    d = cohort(rng, 3000).assign(site=rng.integers(2, size=3000))
    d["y"] = rng.normal(d.x)
    d["a"], second = rng.normal(d.x, np.where(d.site, 0.8, 0.4), (2, 3000))
    d["a2"] = in_some(rng, second, np.where(d.site, 0.5, 0.05))
    return csme.ols(f"{TWICE} + site", d).fit()


@study(1, sound=True)
def noisy_site_in_an_additive_model(rng):
    d = cohort(rng, 3000).assign(site=rng.integers(2, size=3000))
    d["y"] = rng.normal(d.x)
    d["a"], second = rng.normal(d.x, np.where(d.site, 0.8, 0.4), (2, 3000))
    d["a2"] = in_some(rng, second, 0.3)
    return csme.ols(f"{TWICE} + site", d).fit()


@study(0.7)
def cases_are_noisier(rng):
    d = cohort(rng, 4000)
    d["y"] = rng.binomial(1, expit(-1 + 0.7 * d.x))
    d["a"], d["a2"] = rng.normal(d.x, np.where(d.y, 1.2, 0.5), (2, 4000))
    return csme.logit(f"{TWICE} + l", d).fit()


@study(0.7, sound=True)
def sem_follows_the_truth(rng):
    d = cohort(rng, 4000)
    d["y"], d["sem"] = rng.binomial(1, expit(0.7 * d.x)), 0.3 + 0.5 * expit(2 * d.x)
    d["a"] = rng.normal(d.x, d["sem"])
    return csme.logit("y ~ mis(a, sd=sem) + l", d).fit()


@study(0.7, sound=True)
def cases_repeated_in_the_g_formula(rng):
    d = cohort(rng, 4000)
    d["y"] = rng.binomial(1, expit(-2 + 0.7 * d.x + 0.3 * d.l))
    d["a"], second = rng.normal(d.x, 0.7, (2, 4000))
    d["a2"] = in_some(rng, second, np.where(d.y, 0.9, 0.1))
    return csme.gformula(f"{TWICE} + l", d, BINOMIAL).fit()


@study(0.5, sound=True)
def herds_under_weighting(rng):
    l = rng.normal(size=800)
    x = rng.normal(0.25 * l)
    risk = expit(-1 + 0.5 * x)
    s = rng.binomial(15, rng.beta(10 * risk, 10 * (1 - risk)))
    d = pd.DataFrame({"s": s, "f": 15 - s, "l": l, "a": rng.normal(x, 0.5)})
    return csme.ipw("s + f ~ mis(a, var=0.25)", d, "a ~ l", BINOMIAL).fit("HC3")


@study(0, sound=True, term="mis(a):s")
def validated_interaction_in_a_logit(rng):
    d = two_groups(rng, 4000)
    d["y"], d["a"] = rng.binomial(1, expit(0.8 * d.x)), rng.normal(d.x)
    d["true"] = in_some(rng, d.x, 0.25)
    return csme.logit(f"{CHECKED} * s", d).fit()


@study(0, term="mis(a):s")
def biomarker_interaction_in_a_poisson_model(rng):
    d = two_groups(rng, 4000)
    d["y"], d["a"] = rng.poisson(np.exp(0.4 * d.x)), rng.normal(d.x)
    d["bio"] = in_some(rng, rng.normal(d.x, 0.4), 0.25)
    return csme.poisson("y ~ mis(a, biomarker=bio) * s", d).fit()


@study(0, sound=True, term="mis(a):s")
def interaction_validated_in_another_study(rng):
    d, other = two_groups(rng, 3000), two_groups(rng, 800)
    d["y"], d["a"], other["a"] = rng.normal(d.x), rng.normal(d.x), rng.normal(other.x)
    formula = "y ~ mis(a, validation=x) * s"
    return csme.ols(formula, d.drop(columns="x"), validation_data=other).fit()


@study(1.25, sound=True)
def doubly_robust_with_a_validated_interaction(rng):
    s = rng.binomial(1, 0.5, 3000)
    d = pd.DataFrame({"s": s, "x": rng.normal(0.3 * s, np.where(s, 1.1, 0.9))})
    d["y"], d["a"] = rng.normal(d.x + 0.5 * d.x * s + s), rng.normal(d.x, 0.8)
    d["true"] = in_some(rng, d.x, 0.3)
    return csme.doubly_robust(f"{CHECKED} * s", d, "a ~ s").fit().contrast({"a": 1}, {"a": 0})


@study(0.5, term="I(mis(a) ** 2)")
def curve_with_a_biomarker(rng):
    d = pd.DataFrame({"x": rng.gamma(4, 0.3, 3000)})
    d["y"], d["a"] = rng.normal(d.x + 0.5 * d.x**2), rng.normal(d.x, 0.6)
    d["bio"] = in_some(rng, rng.normal(d.x, 0.3), 0.3)
    return csme.ols("y ~ mis(a, biomarker=bio) + I(a**2)", d).fit("HC3")


@study(1, sound=True, term="I(mis(a) >= 30)")
def threshold_with_validation(rng):
    d = pd.DataFrame({"x": np.round(rng.normal(27, 4, 3000))})
    d["y"], d["a"] = rng.normal(1.0 * (d.x >= 30)), rng.normal(d.x - 1, 2)
    d["true"] = in_some(rng, d.x, 0.2)
    return csme.ols("y ~ I(mis(a, validation=true) >= 30)", d).fit()


@study(0.5)
def skewed_exposure_validated_in_a_poisson_model(rng):
    d = skewed(rng, 4000).assign(x=lambda d: np.minimum(d.x, 5))
    d["y"], d["a"] = rng.poisson(np.exp(0.5 * d.x)), rng.normal(d.x, 0.8)
    d["true"] = in_some(rng, d.x, 0.2)
    return csme.poisson(CHECKED, d).fit()


@study(0.3, sound=True)
def normal_exposure_validated_in_a_poisson_model(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.poisson(np.exp(0.3 * d.x)), rng.normal(0.5 + 0.8 * d.x, 0.7)
    d["true"] = in_some(rng, d.x, 0.2)
    return csme.poisson(f"{CHECKED} + l", d).fit()


@study(1)
def high_readings_of_a_skewed_exposure_are_validated(rng):
    d = skewed(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.9)
    d["true"] = in_some(rng, d.x, np.where(d.a > 1.5, 0.5, 0.05))
    return csme.ols(CHECKED, d).fit()


@study(1, sound=True)
def high_readings_of_a_normal_exposure_are_validated(rng):
    d = cohort(rng, 3000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.9)
    d["true"] = in_some(rng, d.x, np.where(d.a > 0.5, 0.5, 0.1))
    return csme.ols(f"{CHECKED} + l", d).fit()


@study(0.5)
def all_cases_are_validated_without_weights(rng):
    d = cohort(rng, 5000)
    d["y"], d["a"] = rng.binomial(1, expit(-2.5 + 0.5 * d.x)), rng.normal(d.x, 0.8)
    d["true"] = in_some(rng, d.x, np.where(d.y, 1, 0.1))
    return csme.logit(f"{CHECKED} + l", d).fit()


@study(0.5)
def differential_report_beside_a_repeated_biomarker(rng):
    d = cohort(rng, 3000)
    d["y"] = rng.normal(0.5 * d.x)
    d["a"], chosen = rng.normal(d.x + 0.25 * d.y, 0.7), rng.random(3000) < 0.25
    d["b1"], d["b2"] = np.where(chosen, rng.normal(d.x, 0.5, (2, 3000)), np.nan)
    return csme.ols("y ~ mis(a, biomarker=[b1, b2]) + l", d).fit()


@study(0.5, sound=True)
def honest_report_beside_a_repeated_biomarker(rng):
    d = cohort(rng, 3000)
    d["y"] = rng.normal(0.5 * d.x)
    d["a"], chosen = rng.normal(0.7 * d.x + 0.3 * d.l, 0.7), rng.random(3000) < 0.25
    d["b1"], d["b2"] = np.where(chosen, rng.normal(d.x, 0.5, (2, 3000)), np.nan)
    return csme.ols("y ~ mis(a, biomarker=[b1, b2]) + l", d).fit()


@study(0.4)
def recall_bias_under_weighting(rng):
    l = rng.normal(size=3000)
    d = pd.DataFrame({"l": l, "x": rng.normal(0.25 * l)})
    d["y"] = rng.normal(0.4 * d.x + l)
    d["a"], d["true"] = rng.normal(d.x + 0.2 * d.y, 0.6), in_some(rng, d.x, 0.2)
    return csme.ipw(CHECKED, d, "a ~ l").fit()


@study(1)
def thirty_validated_rows(rng):
    d = cohort(rng, 1500)
    d["y"], d["a"], d["true"] = rng.normal(d.x), rng.normal(d.x), d.x.where(d.index < 30)
    return csme.ols(f"{CHECKED} + l", d).fit()


@study(1, sound=True)
def two_hundred_repeats(rng):
    d = cohort(rng, 2000)
    d["y"], d["a"] = rng.normal(d.x), rng.normal(d.x, 0.6)
    d["a2"] = np.where(d.index < 200, rng.normal(d.x, 0.6), np.nan)
    return csme.ols(f"{TWICE} + l", d).fit()


@study(1, sound=True)
def eighty_people_measured_twice(rng):
    d = cohort(rng, 80)
    d["y"] = rng.normal(d.x)
    d["a"], d["a2"] = rng.normal(d.x, 0.5, (2, 80))
    return csme.ols(f"{TWICE} + l", d).fit("HC3")


@study(0.4)
def pilot_among_people_with_lower_levels(rng):
    x, low = rng.lognormal(0.5, 0.35, 4000), rng.lognormal(0, 0.35, 300)
    d = pd.DataFrame({"y": rng.normal(0.4 * x, 0.4), "a": rng.normal(x, 0.25 * x)})
    pilot = pd.DataFrame(rng.normal(low, 0.25 * low, (2, 300)).T, columns=["a", "a2"])
    errors = csme.ErrorCovariance.from_replicates(pilot, {"a": ["a", "a2"]})
    return csme.ols("y ~ mis(a)", d, error_cov=errors).fit()


@study(0.5)
def skewed_errors_in_a_poisson_model(rng):
    d = cohort(rng, 5000)
    d["y"] = rng.poisson(np.exp(0.5 + 0.5 * d.x))
    d["a"], d["a2"] = d.x.to_numpy() + rng.exponential(1, (2, 5000)) - 1
    return csme.poisson(TWICE, d).fit()


@study(0.6)
def readings_below_the_detection_limit(rng):
    d = cohort(rng, 4000)
    d["y"] = rng.normal(0.6 * d.x, 0.5)
    d["a"], d["a2"] = np.maximum(rng.normal(d.x, 0.5, (2, 4000)), -0.5)
    return csme.ols(TWICE, d).fit()


@study(0.3)
def poisson_with_a_dummy_for_each_four_rows(rng):
    unit = np.arange(400) // 4
    level = rng.normal(0, 0.3, 100)[unit]
    x = rng.normal(level)
    d = pd.DataFrame({"unit": unit, "y": rng.poisson(np.exp(3 + 0.3 * x + level))})
    d["a"] = rng.normal(x, 0.5)
    return csme.poisson("y ~ mis(a, var=0.25) + C(unit)", d).fit()


@study(1, sound=True)
def unbalanced_weighted_panel(rng):
    unit, wave = rng.integers(400, size=1500), rng.integers(6, size=1500)
    level = rng.normal(size=400)[unit] + 0.3 * wave
    d = pd.DataFrame({"unit": unit, "wave": wave, "x": rng.normal(level)})
    d["y"], d["w"] = rng.normal(d.x + 0.3 * d.x**2 + level), rng.uniform(0.5, 2, 1500)
    d["a"], second = rng.normal(d.x, 0.5, (2, 1500))
    d["a2"] = in_some(rng, second, 0.4)
    return csme.ols(f"{TWICE} + I(a**2)", d, absorb=["unit", "wave"], sampling_weights="w").fit()


@study(0.5)
def skewed_dose_under_weighting(rng):
    l = rng.normal(size=3000)
    dose = 0.3 * l + rng.gamma(2, 0.7, 3000)
    d = pd.DataFrame({"l": l, "y": rng.normal(0.5 * dose + l), "a": rng.normal(dose, 0.3)})
    return csme.ipw("y ~ mis(a, sd=0.3)", d, "a ~ l").fit("HC3")


def confounded(rng, strength, n=2000):
    l = rng.normal(size=n)
    dose = rng.normal(strength * l)
    d = pd.DataFrame({"l": l, "y": rng.normal(0.5 * dose + l), "a": rng.normal(dose, 0.5)})
    return csme.ipw("y ~ mis(a, sd=0.5)", d, "a ~ l").fit("HC3")


@study(0.5, sound=True)
def moderate_confounding(rng):
    return confounded(rng, 0.4)


@study(0.5)
def marked_confounding(rng):
    return confounded(rng, 0.6)


@study(1, term="t")
def binary_treatment_with_a_curved_propensity(rng):
    l = rng.normal(size=3000)
    d = pd.DataFrame({"l": l, "t": rng.binomial(1, expit(0.5 * l + 0.4 * l**2 - 0.5))})
    d["y"] = rng.normal(d.t + l + 0.5 * l**2)
    return csme.ipw("y ~ t", d, "t ~ l").fit()


@study(1, sound=True, term="t")
def binary_treatment_with_a_right_propensity(rng):
    l = rng.normal(size=3000)
    d = pd.DataFrame({"l": l, "t": rng.binomial(1, expit(l))})
    d["y"] = rng.normal(d.t + l)
    return csme.ipw("y ~ t", d, "t ~ l").fit()


@study(1, term="mis(a):s")
def both_sides_repeated_with_an_interaction(rng):
    d = two_groups(rng, 4000)
    d["y"], d["y2"] = rng.normal(rng.normal(d.x + d.x * d.s), 0.5, (2, 4000))
    d["a"], d["a2"] = rng.normal(d.x, 1, (2, 4000))
    return csme.ols("mis(y, replicates=[y2]) ~ mis(a, replicates=[a2]) * s", d).fit()


@study(0.7, sound=True)
def case_cohort_with_repeats_in_clusters(rng):
    d = cohort(rng, 12000).assign(family=np.arange(12000) // 3)
    d["y"] = rng.binomial(1, expit(-3 + 0.7 * d.x))
    d["a"], second = rng.normal(d.x, 0.6, (2, 12000))
    d["a2"] = in_some(rng, second, 0.5)
    d["w"] = np.where(d.y, 1, 6 * (rng.random(12000) < 1 / 6))
    return csme.logit(f"{TWICE} + l", d, sampling_weights="w").fit("cluster", {"groups": "family"})


@study(2, term="arm")
def outcome_with_a_biomarker_in_another_study(rng):
    def trial(n, effect):
        d = pd.DataFrame({"arm": rng.integers(2, size=n)})
        d["true"] = rng.normal(effect * d.arm, 3)
        d["bio"], d["bio2"] = rng.normal(d.true, 1.5, (2, n))
        return d.assign(y=rng.normal(0.6 * d.true, 1))

    d = trial(4000, 2)[["arm", "y"]]
    return csme.ols("mis(y, biomarker=[bio, bio2]) ~ arm", d, validation_data=trial(1000, 0)).fit()


def outcome(study: Study, seed: int) -> tuple[bool, bool, bool]:
    """Whether it covers, is told by a warning or an error, and misses in silence."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            low, high = study.interval(np.random.default_rng([7, seed]))
        except csme.exceptions.CsmeError:
            return False, True, False
    covers = low <= study.truth <= high
    return covers, bool(told), not covers and not told


def row(name: str, datasets: int) -> str:
    study = STUDIES[name]
    covers, told, silent = np.mean([outcome(study, seed) for seed in range(datasets)], axis=0)
    sound = "yes" if study.sound else ""
    return f"| {name.replace('_', ' ')} | {sound} | {covers:.0%} | {told:.0%} | {silent:.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--datasets", type=int, default=200)
    arguments = parser.parse_args()
    print("| study | sound | covers | warns | misses in silence |")
    print("|---|---|--:|--:|--:|")
    tasks = (delayed(row)(name, arguments.datasets) for name in arguments.names or STUDIES)
    for line in Parallel(n_jobs=-1, return_as="generator")(tasks):
        print(line, flush=True)


if __name__ == "__main__":
    main()
