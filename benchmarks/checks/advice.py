"""What a user does on reading a warning, written with the public interface alone.

Each `Advice` applies only if its words are in the warning, and takes its names and numbers from
there, so it cannot drift from the message.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import statsmodels.formula.api as smf
from analyses import Analysis, in_some

import csme


class Advice(NamedTuple):
    """One thing that a warning proposes.

    `words` is a regular expression, and `follow` takes the analysis and the groups that it
    captured. `needs` is what the user must find beyond the study's data, if anything. `truth`
    replaces the design's where the message says that the advice changes what is estimated.
    """

    label: str
    words: str
    follow: Callable[..., Analysis]
    needs: str = ""
    truth: Mapping[str, float] | None = None

    def followed(self, analysis: Analysis, warning: str) -> Analysis | None:
        """Return the analysis after this advice, or None if the warning does not give it."""
        found = re.search(self.words, warning)
        return found and self.follow(analysis, *found.groups())


def advice(label, words, needs=""):
    """Return a decorator that makes an `Advice` of the function that follows it."""
    return lambda follow: Advice(label, words, follow, needs)


def with_term(analysis, term):
    """Return the analysis with another term in place of its mis()."""
    return analysis.but(formula=re.sub(r"(C\()?mis\([^()]*\)(?(1)\))", term, analysis.formula))


def with_columns(analysis, **columns):
    return analysis.but(data=analysis.data.assign(**columns))


def validated(analysis):
    """Return the analysis with the true values of a random fifth of its rows."""
    return with_columns(analysis, true=in_some(np.random.default_rng(0), analysis.data.x, 0.2))


def correction(name):
    return Advice(f"`{name!r}`", f"Use correction='{name}'", lambda a: a.but(correction=name))


@advice("raking", r"Use correction='raking'")
def rake(analysis):
    return analysis.but(correction="raking")


@advice("`'conditional'`, clustered", r"Use correction='conditional'.* Cluster on the strata")
def conditional_by_stratum(analysis):
    groups = {"groups": analysis.options["strata"]}
    return analysis.but(correction="conditional", cov_type="cluster", cov_kwds=groups)


@advice("Fieller's intervals", r"Use fit\(cov_type='fieller'\)")
def fieller(analysis):
    return analysis.but(cov_type="fieller")


@advice("leave the row out", r"The row labelled (\d+) .* leave the row out")
def drop_row(analysis, label):
    return analysis.but(data=analysis.data.drop(int(label)))


@advice("`drift=True`", r"Add (drift=True) to the mis\(\) of a,")
def take_off_drift(analysis, drift):
    return with_term(analysis, f"mis(a, replicates=[a2], {drift})")


@advice("`by=`", r"Add (by=\w+) to mis\(a, ")
def size_by_level(analysis, by):
    return with_term(analysis, f"mis(a, replicates=[a2], {by})")


@advice("raking", r"Only true values .* and correction='raking'", "true values")
def validate_and_rake(analysis):
    return rake.follow(with_term(validated(analysis), "mis(a, validation=true)"))


@advice("the rest of the variance", r"first measurement alone, .*: (mis\(a, var=.*\))")
def rest_of_variance(analysis, term):
    return with_term(analysis, term)


@advice("one size", r"Give one size for all rows, (var=[\d.]+\d)")
def one_size(analysis, size):
    return with_term(analysis, f"mis(a, {size})")


@advice("known weights", r"Give validation_weights=, the inverse", "the chances")
def known_weights(analysis):
    return analysis.but(validation_weights=1 / analysis.data.chance)


@advice("estimated weights", r"logistic regression of having the reference, with a spline of each")
def estimated_weights(analysis):
    d = analysis.data.assign(chosen=1 * analysis.data.true.notna())
    chance = smf.logit("chosen ~ bs(y, df=6) + bs(a, df=6) + bs(l, df=6)", d).fit(disp=0).predict()
    return analysis.but(validation_weights=1 / chance)


@advice("put it in the formula", r"covariates \((\w+)\) .* put them in the model's formula")
def adjust_for_covariate(analysis, name):
    return analysis.but(formula=f"{analysis.formula} + {name}")


@advice("leave it out", r"Leave them out of covariates=")
def calibrate_without(analysis):
    return analysis.but(correction=csme.Calibration())


@advice("`absorb=`", r"Take (\S+) out of the formula and give absorb='(\w+)'")
def absorb(analysis, term, name):
    return analysis.but(formula=analysis.formula.replace(f" + {term}", ""), absorb=name)


@advice("check the size", r"Check the error's size and units", "the right size")
def right_size(analysis):
    return with_term(analysis, "mis(a, var=0.25)")


@advice("assume fewer mistakes", r"Assume fewer mistakes", "the right rates")
def right_rates(analysis):
    return with_term(analysis, "mis(x, sensitivity=0.9, specificity=0.97)")


def with_confounders(analysis, curved):
    """Return the formula with the terms of the treatment's model, and any square that was named."""
    propensity = analysis.options["propensity"]
    terms = propensity.split("~")[1] if isinstance(propensity, str) else "plan"
    if curved:
        terms += f" + I({curved.replace('its known mean', 'plan')}**2)"
    return f"{analysis.formula} + {terms}"


_AND_SQUARE = r"(?:.* Give that model the square of (.+?) too)?"


@advice("`gformula`", r"(?:Use|consider) gformula\(\)" + _AND_SQUARE)
def gformula(analysis, curved):
    formula = with_confounders(analysis, curved)
    treatment = "a" if "a" in analysis.data else "treated"
    return analysis.but(model=csme.gformula, formula=formula, treatment=treatment, propensity=None)


@advice("`doubly_robust`", r"Use gformula\(\) or doubly_robust\(\)" + _AND_SQUARE)
def doubly_robust(analysis, curved):
    return analysis.but(model=csme.doubly_robust, formula=with_confounders(analysis, curved))


@advice("add the square", r"the square of (\w+) too. Or add that square to propensity=")
def add_to_propensity(analysis, curved):
    return analysis.but(propensity=f"{analysis.options['propensity']} + I({curved}**2)")


@advice("add the terms", r"depends on (\w+), .* to missing_model=, and its product with (\w+)")
def add_to_missing_model(analysis, name, treatment):
    return analysis.but(missing_model=f"{analysis.options['missing_model']} + {name} * {treatment}")


@advice("keep the sound one", r"keep those that your design vouches for", "which is sound")
def keep_sound_instrument(analysis):
    return with_term(analysis, "mis(a, instrument=z)")


@advice("replace the code", r"^(\w+) is .*\.replace\(\[(\d+)\], np.nan\)")
def replace_code(analysis, column, code):
    return with_columns(analysis, **{column: analysis.data[column].replace([int(code)], np.nan)})


@advice("code them alike", r"Code them alike")
def recode(analysis):
    return with_columns(analysis, true=analysis.data.true.map({1: 1, 2: 0}))


@advice("put the readings back", r"Put back what was first measured", "those readings")
def put_back(analysis):
    return with_columns(analysis, a=analysis.data.as_first_measured)


@advice("leave them as NaN", r"Leave the repeats that were not taken as NaN")
def unfill(analysis):
    d = analysis.data
    return with_columns(analysis, a2=d.a2.mask(d.a2 == d.a))


@advice("give the rates", r"Give mis\(a\) its sensitivity= and specificity=", "the rates")
def give_rates(analysis):
    return with_term(analysis, "mis(a, sensitivity=0.85, specificity=0.9)")


@advice("validate a subset", r"write (C\(mis\(a, validation=)\.\.\.", "true values")
def validate_labels(analysis, start):
    return with_term(validated(analysis), f"{start}true))")


@advice("the log scale", r"coefficient of the log, fit (mis\(np.log\(a\), sd=[\d.]+\))")
def take_logs(analysis, term):
    return with_term(analysis, term)


@advice("`biomarker=`", r"write (mis\(a, biomarker=\[a2\]\)), with correction='(\w+)'")
def as_biomarker(analysis, term, name):
    return with_term(analysis, term).but(correction=name)


@advice("the other reading alone", r"measurement that is free of it, .* with (var=[\d.]+\d)")
def second_reading_alone(analysis, size):
    return with_term(with_columns(analysis, a=analysis.data.a2), f"mis(a, {size})")


@advice("`sampling_weights=`", r"from the measurement itself, .* as sampling_weights=, in place")
def weight_by_reading(analysis):
    d = analysis.data.assign(stays=1 * analysis.data.y.notna())
    chance = smf.logit("stays ~ a + l", d).fit(disp=0).predict()
    return analysis.but(sampling_weights=d.stays / chance, missing_model=None)


@advice("`per=`", r"Add per= to its mis\(\), with the column that labels the rows")
def share_the_reading(analysis):
    return with_term(analysis, "mis(a, sd=0.7, per=room)")


@advice("Fieller's, on labels", r"Write the outcome as (I\(.*== 1\))\. Use fit\(cov_type='fieller'")
def outcome_as_label(analysis, outcome):
    return with_term(analysis, outcome.replace("...", "true")).but(cov_type="fieller")


@advice("`lod=`", r"give the limit itself as lod= in mis", "the limits")
def give_limits(analysis):
    return with_term(analysis, "mis(a, sd=0.5, lod=limit)")


@advice("`transform='log'`", r"write (mis\(a, sd=[\d.]+, transform='log'\))")
def on_the_log_scale(analysis, term):
    return with_term(analysis, term)


@advice("`transform=`", r"Add (transform='\w+') to the mis\(\) of a")
def add_transform(analysis, transform):
    return with_term(analysis, f"mis(a, replicates=[a2], {transform})")


@advice("more normals", r"Use correction=(?:csme.Likelihood\(components=(\d)\)|'likelihood')")
def more_components(analysis, count):
    return analysis.but(correction=csme.Likelihood(count and int(count)))


def three_knots(words, sd):
    return Advice("`rcs(..., 3)`", words, lambda a: a.but(formula=f"y ~ rcs(mis(a, sd={sd}), 3)"))


@advice("true levels", r"write mis\(r0, validation=\.\.\.\)", needs="true levels for a fifth")
def check_one_rater(analysis):
    return with_term(validated(analysis), "C(mis(r0, validation=true))")


@advice("true levels too", r"Add rows, raters or true values", needs="true levels for half")
def check_beside_raters(analysis):
    true = in_some(np.random.default_rng(0), analysis.data.x, 0.5)
    term = "C(mis(r0, replicates=[r1, r2], validation=true))"
    return with_term(with_columns(analysis, true=true), term)


@advice("the first and last readings", r"make all readings missing but those that lie far apart")
def keep_far_readings(analysis):
    d = analysis.data
    return with_columns(analysis, a=d.a.where(d.visit.isin([0, d.visit.max()])))


@advice("no `per=`", r"leave out per=, give the error of one reading", "the error's size")
def each_row_its_own(analysis):
    own = with_term(analysis, "mis(a, sd=0.6)")
    return own.but(cov_type="cluster", cov_kwds={"groups": "person"})


@advice("`adjust=`", r"[Aa]dd (adjust=\S+) to its mis")
def adjust_for_occasion(analysis, adjust):
    return with_term(analysis, f"mis(a, per=person, {adjust})")


@advice("omega", r"give (reliability=\S+ \S+) in place of items=")
def omega_for_alpha(analysis, reliability):
    return with_term(analysis, f"mis(a, {reliability})")
