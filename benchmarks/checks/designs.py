"""For each check, a study in which its assumption fails, its truth, and the advice that it gets."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import advice
import analyses
import numpy as np
from scipy import optimize, stats
from scipy.special import expit

A, RATED = "mis(a)", "C(mis(r0))[T.1]"


class Design(NamedTuple):
    """A study, whose `analysis` takes a generator and whether the assumption is to be broken.

    The `truth` is that of the broken study, by the names of its coefficients.
    """

    assumption: str
    failure: str
    analysis: Callable[[np.random.Generator, bool], analyses.Analysis]
    truth: Mapping[str, float]
    remedies: Sequence[advice.Advice]


def slope_over_litters():
    """Return the slope that a logit of the true exposure tends to, which the frailty flattens."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    risk = expit(-0.5 + 0.6 * nodes[:, None] + 0.5 * nodes) @ weights / weights.sum()
    design = np.array([np.ones_like(nodes), nodes])
    return optimize.fsolve(lambda b: design @ (weights * (risk - expit(b @ design))), [0, 0])[1]


def log_hazard_untreated():
    """Return the log of the cumulative hazard by time 1, had nobody been treated."""
    return np.log(-np.log(stats.norm.expect(lambda l: np.exp(-np.exp(0.6 * l)), lb=-9, ub=9)))


_FROM_READING = "the error's size does not come from the measurement"
_UNRELATED = "the error is unrelated to the other variables"
_OF_RATERS = "a rater's mistakes depend on the true level alone"
_OF_OWN_ROW = "a reading says nothing more of its own row"
_WITHIN_UNITS = "the errors are independent within absorbed units"

DESIGNS = [
    Design(
        "no single row sets the error's size",
        "one of 120 repeats is mistyped",
        analyses.mistyped,
        {A: 1, "l": 1},
        [advice.drop_row],
    ),
    Design(
        "the error is classical",
        "reports shrink towards zero",
        analyses.shrunken_reports,
        {A: 0.4, "l": 0},
        [advice.correction("calibration")],
    ),
    Design(
        "the replicates are interchangeable",
        "second readings are lower",
        analyses.drifting,
        {A: 1, "l": 1},
        [advice.take_off_drift],
    ),
    Design(
        "the error is not differential",
        "the ill under-report",
        analyses.denial,
        {A: 0.2, "l": 0.2},
        [advice.rake],
    ),
    Design(
        "one error variance serves all rows",
        "one of two devices is noisier",
        analyses.two_devices,
        {A: 1, f"{A}:device[T.wrist]": 0},
        [advice.size_by_level],
    ),
    Design(
        "the errors are normal",
        "a tenth of the readings are blunders",
        analyses.occasional_blunders,
        {A: 0.6, "l": 0},
        [advice.validate_and_rake],
    ),
    Design(
        "the error's size does not depend on the outcome",
        "cases are measured with care",
        analyses.careful_with_cases,
        {A: 0.8, "l": 0},
        [advice.correction("corrected")],
    ),
    Design(
        _WITHIN_UNITS,
        "people misreport by habit",
        analyses.habitual_misreporting,
        {A: 1},
        [advice.rest_of_variance],
    ),
    Design(
        "the subset with references is a random one",
        "extreme outcomes are audited",
        analyses.audit_of_extremes,
        {A: 1, "l": 0.3},
        [advice.known_weights, advice.estimated_weights],
    ),
    Design(
        "the validation study is like this one",
        "its volunteers are more alike",
        analyses.uniform_volunteers,
        {A: 1, "l": 0},
        [advice.correction("corrected")],
    ),
    Design(
        "calibration is near enough to exact",
        "a steep logistic risk",
        analyses.steep_risk,
        {A: 1.8, "l": 0},
        [advice.rake],
    ),
    Design(
        "the calibration's covariates act only through the exposure",
        "the season has an effect of its own",
        analyses.season,
        {A: 1 + 0.35 * 0.4},  # the model as written does not adjust for the season
        [advice.calibrate_without, advice.adjust_for_covariate._replace(truth={A: 1})],
    ),
    Design(
        "the outcome has its family's dispersion",
        "litters differ in frailty",
        analyses.litters,
        {A: slope_over_litters()},
        [advice.correction("corrected")],
    ),
    Design(
        "the exact terms are few beside the rows",
        "a dummy for each six pupils",
        analyses.small_classes,
        {A: 1},
        [advice.absorb],
    ),
    Design(
        "the residual variance is positive",
        "a standard deviation is given as a variance",
        analyses.sd_for_variance,
        {A: 1, "l": 1},
        [advice.right_size],
    ),
    Design(
        "the error's size is well known",
        "a pilot of 15",
        analyses.small_pilot,
        {A: 1, "l": 1},
        [advice.fieller],
    ),
    Design(
        "the weights have a small variance",
        "strong confounding by indication",
        analyses.by_indication,
        {A: 0.5},
        [advice.gformula, advice.doubly_robust],
    ),
    Design(
        "the propensity model is right",
        "the dose is curved in a covariate",
        analyses.dose_curved_in_age,
        {A: 0.5},
        [advice.gformula, advice.doubly_robust, advice.add_to_propensity],
    ),
    Design(
        "the weights balance the covariates",
        "doses stray from the known plan",
        analyses.stale_protocol,
        {A: 0.5},
        [advice.gformula, advice.doubly_robust],
    ),
    Design(
        "the two estimates that are pooled agree",
        "a steep logistic risk",
        analyses.pooled_steep_risk,
        {A: 2.5, "l": 0},
        [advice.rake],
    ),
    Design(
        "wrong labels depend on the true level alone",
        "cases recall more",
        analyses.cases_remember,
        {"C(mis(x))[T.1]": 0.5, "l": 0.3},
        [advice.rake],
    ),
    Design(
        "the rates are possible in every kind of row",
        "the specificity is another population's",
        analyses.borrowed_specificity,
        {"mis(x)": 0.5, "l": 1},
        [advice.right_rates],
    ),
    Design(
        "the model of having the outcome is right",
        "it omits a cause of leaving",
        analyses.the_frail_leave,
        {"Intercept": 0, "t": 1},
        [advice.add_to_missing_model],
    ),
    Design(
        "the risk sets are large",
        "strata of nine",
        analyses.families_as_strata,
        {A: 0.5, "l": 0},
        [advice.conditional_by_stratum],
    ),
    Design(
        "censoring does not follow the confounders",
        "the frail leave",
        analyses.the_frail_are_censored,
        {"the hazard": log_hazard_untreated()},
        [advice.gformula],
    ),
    Design(
        "the instruments are strong",
        "a distant proxy",
        analyses.distant_proxy,
        {A: 1, "l": 1},
        [advice.fieller],
    ),
    Design(
        "the instruments agree",
        "one shares the error",
        analyses.shared_habit,
        {A: 1, "l": 1},
        [advice.keep_sound_instrument],
    ),
    Design(
        "no number is a code for a missing value",
        "eight refusals are 99",
        analyses.refusals,
        {"mis(score)": 1 / 8, "l": 1},
        [advice.replace_code],
    ),
    Design(
        "the second measurement is coded like the first",
        "the reference has 1 for yes and 2 for no",
        analyses.yes_is_one_and_no_is_two,
        {"mis(says)": 1, "l": 1},
        [advice.recode],
    ),
    Design(
        "no measurement is a copy of another",
        "checked rows are put right",
        analyses.records_put_right,
        {A: 1, "l": 0},
        [advice.put_back],
    ),
    Design(
        "no measurement is a copy of another",
        "missing repeats are filled",
        analyses.repeats_filled_in,
        {A: 1, "l": 0},
        [advice.unfill],
    ),
    Design(
        "the error is classical",
        "each batch has its limit of detection",
        analyses.limits_by_batch,
        {A: 1, "l": 1},
        [advice.give_limits],
    ),
    Design(
        "the error is classical",
        "a label has an instrument",
        analyses.two_coders,
        {A: 1, f"C({A})[T.1]": 1, "l": 1},
        [advice.give_rates, advice.validate_labels],
    ),
    Design(
        _FROM_READING,
        "it is a quarter of the reading",
        analyses.stated_percentage,
        {A: 1},
        [advice.validate_and_rake],
    ),
    Design(
        _UNRELATED,
        "a high reading is treated",
        analyses.treated_when_high,
        {A: 0.6, "drug": 0, "l": 0},
        [advice.as_biomarker],
    ),
    Design(
        _UNRELATED,
        "a covariate comes from the same recall",
        analyses.one_recall,
        {A: 0.8, "energy": 0},
        [advice.second_reading_alone],
    ),
    Design(
        _UNRELATED,
        "those with a high reading leave",
        analyses.high_readers_leave,
        {A: 1, "l": 1},
        [advice.weight_by_reading],
    ),
    Design(
        _WITHIN_UNITS,
        "a set is assayed in one batch",
        analyses.assayed_together,
        {A: 0.6},
        [advice.rest_of_variance],
    ),
    Design(
        _WITHIN_UNITS,
        "a class shares one reading",
        analyses.one_reading_a_class,
        {A: 1},
        [advice.share_the_reading],
    ),
    Design(
        "the validated rows show each kind of mistake",
        "a good test has 12 negative samples",
        analyses.few_negative_samples,
        {"Intercept": 0.05},
        [advice.outcome_as_label],
    ),
    Design(
        _FROM_READING,
        "a percentage, in a linear model",
        analyses.percentage_in_a_line,
        {A: 1},
        [advice.one_size],
    ),
    Design(
        _FROM_READING,
        "a percentage, of a lognormal error",
        analyses.percentage_of_lognormal,
        {"mis(np.log(a))": 1},
        [advice.take_logs],
    ),
    Design(
        _FROM_READING,
        "a percentage, in a logit",
        analyses.percentage_in_a_logit,
        {A: 1},
        [advice.on_the_log_scale],
    ),
    Design(
        "one error variance serves all rows",
        "the error multiplies",
        analyses.errors_that_multiply,
        {A: 0, "I(mis(a) ** 2)": 1},
        [advice.add_transform],
    ),
    Design(
        "the truth's model fits the readings",
        "one normal for two kinds of people",
        analyses.two_kinds_of_people,
        {"np.maximum(mis(a), 0)": 1},
        [advice.more_components],
    ),
    Design(
        "the outcome did not decide how a row was measured",
        "high outcomes are measured again",
        analyses.ill_measured_again,
        {A: 1, "l": 1},
        [advice.correction("corrected")],
    ),
    Design(
        "the likelihood agrees with an exact score",
        "`spread=[]`, where the sexes differ",
        analyses.spread_by_unseen_group,
        {"I(mis(a) ** 2)": 0.3, "male": 0},
        [advice.correction("corrected")],
    ),
    Design(
        "the outcome jumps where the formula does",
        "a threshold in a straight line",
        analyses.threshold_of_a_line,
        {"rcs(mis(a), 3)[0]": 0.6},
        [advice.three_knots("Give it a spline with rcs", 0.6)],
    ),
    Design(
        "the error leaves enough of the curve",
        "six knots at a reliability of 0.5",
        analyses.too_many_knots,
        {"rcs(mis(a), 3)[0]": 0.6},
        [advice.three_knots("Use fewer knots", 1)],
    ),
    Design(
        _OF_RATERS,
        "some rows mislead all four raters",
        analyses.hard_rows,
        {RATED: 1},
        [advice.check_one_rater],
    ),
    Design(
        _OF_RATERS,
        "one of three raters saw the outcome",
        analyses.rater_who_saw_the_outcome,
        {RATED: 1},
        [advice.check_one_rater],
    ),
    Design(
        "the raters' rates are well known",
        "three poor raters of 200 rows",
        analyses.three_poor_raters,
        {RATED: 1},
        [advice.check_beside_raters],
    ),
    Design(
        "the other rows add to the validated ones",
        "35% of the outcome's labels are wrong",
        analyses.weak_labels,
        {"high": 0.2},
        [advice.rake],
    ),
    Design(
        "the true value is the same at each reading",
        "neighbouring visits' errors correlate by 0.55",
        analyses.wandering_truth,
        {A: 1},
        [advice.keep_far_readings],
    ),
    Design(
        "the order of the rows shows the waves",
        "a trend, where people miss visits",
        analyses.missed_waves,
        {A: 1},
        [advice.adjust_for_occasion],
    ),
    Design(
        _OF_OWN_ROW,
        "each visit has a truth of its own",
        analyses.truth_of_each_visit,
        {A: 1},
        [advice.each_row_its_own],
    ),
    Design(
        _OF_OWN_ROW,
        "the readings are higher in winter",
        analyses.season_in_the_readings,
        {A: 1, "winter": 0.3},
        [advice.adjust_for_occasion],
    ),
    Design(
        "the items follow the truth alike",
        "one of three items says little",
        analyses.unlike_items,
        {A: 1},
        [advice.omega_for_alpha],
    ),
]
