"""Fits that between them use every part of the file format, and the numbers that they give.

`python tests/saved_fits.py` writes the fixtures for a new format version. Those of earlier
versions are never written again: they stand for the files that users have.
"""

import json
import re

import discrete_studies
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families
from studies_of_truth import model, readings
from support import DATA, MATRIX, cohort, family, followed, label, labelled, matched

import csme
from csme.storage.formats import FORMAT_VERSION


def fits():
    data = cohort(120, share=0.6).round(3)
    data["g"] = pd.Categorical(np.array(list("wuv"))[data.index % 3], list("wuv"))
    data["text"] = np.where(data.b > 0, "high", "low")
    data.loc[5, "l"] = np.nan
    data.index = pd.MultiIndex.from_arrays(
        [data.index // 4, pd.date_range("2020", periods=120, tz="UTC")]
    )
    pilot = csme.ErrorCovariance.from_replicates(cohort(30, 1), {"a": ["a", "a2"]})
    names = {"size": 0.2, "np": np, "knots": (-0.5, 0.5), "outside": data.b.to_numpy()}
    tweedie = csme.families.Corrected(family("Tweedie", var_power=1.3), draws=4)
    known = csme.KnownNormal({"a": 0.3 * data.l}, 1.44)
    models = {
        "score": csme.logit(
            "I(y > 2) ~ center(mis(a, var=size)) + g + outside", data, eval_env=names
        ),
        "monte_carlo": csme.glm(
            "np.exp(y / 4) ~ mis(a)", data, tweedie, error_cov=pilot, exposure=np.arange(120) + 99
        ),
        "doubly_robust": csme.doubly_robust(
            "y ~ mis(a, replicates=[a2]) * l + text",
            data,
            "a ~ l",
            subset=data.b < 2,
            sampling_weights=data.b**2 + 1,
        ),
        "augmented": csme.ipw("y ~ mis(a)", data, known, outcome="y ~ a + l", error_cov=pilot.cov),
        "raking": csme.ols(
            "y ~ mis(a, biomarker=a_bio)",
            data,
            correction=csme.Calibration("raking", {"a": "a_bio2"}),
        ),
        "external": csme.gformula(
            "y ~ mis(a, validation=a_true) + l", data, validation_data=cohort(40, 1)
        ),
        "simex": csme.ols(
            "y ~ bs(mis(a, sd=size), knots=knots)",
            data,
            correction=csme.Simex(draws=4),
            eval_env=names,
        ),
    }
    quasi = family("Gaussian", "Sqrt")
    quasi.variance = families.varfuncs.Power(1.5)
    binned = data.assign(bin=pd.cut(data.b, [-9, 0, 9]))
    models |= {
        "own_variance": csme.glm(
            "np.exp(y / 4) ~ mis(a, var=0.2)", data, quasi, correction="calibration"
        ),
        "periods": csme.ols(
            "y ~ mis(a, var=0.2) + bin",
            binned.set_index(pd.period_range("2020-01", periods=120, freq="M")),
        ),
    }
    data["unit"], data["stratum"] = np.arange(120) // 4, np.arange(120) // 12
    models |= {
        "distribution": csme.ols(
            "y ~ mis(a, reliability=size)", data, eval_env={"size": stats.beta(40, 10)}
        ),
        "by_level": csme.ols("y ~ mis(a, replicates=[a2], by=text) + l", data),
        "two_stage": csme.ols("y ~ mis(a, validation=a_true) * l", data),
        "absorbed": csme.ols("y ~ mis(a, var=0.2) + l", data, absorb=["unit", "g"]),
    }
    labels = labelled(120, share=0.6).round(3).assign(y=lambda d: d.noise.where(d.chance < 0.8))
    models |= {
        "rates": csme.gformula(
            "mis(d, sensitivity=given, specificity=0.95) ~ mis(a, var=0.09) + mis(g, matrix=m)",
            labels.assign(g=labels.g.replace("a", "u")),
            family("Poisson"),
            "a",
            eval_env={
                "given": stats.beta(90, 10),
                "m": MATRIX.rename({"a": "u"}).rename(columns={"a": "u"}),
            },
        ),
        "validated_labels": csme.gformula(
            "y ~ a + C(mis(x, validation=x_true))", labels, treatment="a", missing_model="a + l"
        ),
    }
    timed = followed(150).round(3)
    models |= {
        "cox": csme.phreg(
            "t ~ mis(a, replicates=[a2]) + l", timed, "died", timed.t / 9, "site", "efron"
        ),
        "marginal_cox": csme.ipw("t ~ mis(a, var=0.2)", timed, "a ~ l", status="died"),
        "instrument": csme.wls("y ~ mis(a, instrument=a_all) + l", data, weights=data.b**2 + 1),
        "sets": csme.conditional_logit("y ~ mis(a, var=0.2) + l", matched(50, 3).round(3), "group"),
    }
    survey = {"groups": "unit", "strata": "stratum"}
    settings = {
        "distribution": {"cov_type": "fieller"},
        "instrument": {"cov_type": "fieller"},
        "by_level": {"cov_type": "bootstrap", "cov_kwds": {**survey, "reps": 20}},
        "two_stage": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        "score": {"cov_type": "bootstrap", "cov_kwds": {"reps": 20}},
        "doubly_robust": {
            "cov_type": "cluster",
            "cov_kwds": {"groups": np.arange(120) // 4},
            "use_t": True,
        },
        "augmented": {"cov_type": "HC3"},
    }
    results = {name: own.fit(**settings.get(name, {})) for name, own in models.items()}
    return (
        results
        | {"naive": results["doubly_robust"].naive}
        | distributions()
        | categories()
        | shapes()
    )


def distributions():
    data = readings(200).round(3)
    occasions = "mis(a, replicates=[a2], drift=True, adjust=[[v, v2]])"
    return {
        "drift": csme.ols(f"y ~ {occasions}", data.assign(y=data.report)).fit(),
        "likelihood": csme.logit(
            "I(report > 2.5) ~ rcs(mis(a, replicates=[a2], lod=1), 3)",
            data,
            correction=csme.Likelihood(2, [], ["age"]),
        ).fit("bootstrap", {"reps": 5, "seed": 1}),
        "true_usual": model("occasions", data, sampling_weights="w").fit(
            "cluster", {"groups": "psu"}
        ),
        "true_episodic": model("episodic", data).fit("bootstrap", {"reps": 10, "seed": 1}),
        "true_limits": model("an uncertain reliability, a limit", data, components=1).fit(),
        "true_reference": model("a biomarker", data, spread=["male"]).fit("HC3", use_t=True),
    }


def categories():
    data = labelled(200, share=0.5).round(3)
    data["x2"], data["x3"] = (label(np.random.default_rng(k), data.x_all) for k in (1, 2))
    raters, rates = "mis(x, replicates=[x2, x3])", {0: stats.beta(85, 15), 1: 0.8}
    by_level = "mis(x, sensitivity=rates, specificity=0.9, by=t)"
    counted = data.groupby(["x", "x_all"]).size().rename("n").reset_index()
    return {
        "raters": csme.gformula(
            f"noise ~ mis(a, var=0.09) + C({raters})", data, treatment="a"
        ).fit(),
        "rates_by_level": csme.gformula(
            f"noise ~ mis(a, var=0.09) + {by_level}", data, treatment="a", eval_env={"rates": rates}
        ).fit(),
        "raked_within": csme.ols(
            "noise ~ mis(a, validation=a_true)", data.assign(unit=data.index % 40), absorb="unit"
        ).fit(),
        "true_topics": csme.distribution("mis(g, validation=g_true) ~ t", data).fit("HC3"),
        "true_rated": csme.distribution(f"{raters} ~ t", data).fit(),
        "true_panel": csme.distribution(
            "mis(x, validation=x_all) ~ t", data, validation_data=counted, freq_weights="n"
        ).fit("bootstrap", {"reps": 10, "seed": 1}),
    }


def shapes():
    data = discrete_studies.study(150).round(3)
    data["a3"], long = data.a + np.cos(data.index), pd.concat([data, data.assign(a=data.a2)])
    data["score"], data["shared"] = (
        data.a + data.a2 + data.a3,
        data.a.groupby(data.g).transform("mean"),
    )
    twice, long = "mis(a, replicates=[a2])", long.reset_index(names="person")
    models = {
        "long": csme.ols("visits ~ mis(a, per=person, drift=True) + l", long),
        "shared": csme.ols("x ~ mis(shared, var=0.05, per=g) + l", data),
        "items": csme.ols("x ~ mis(score, items=[a, a2, a3])", data),
        "ordered": csme.ordinal(f"grade ~ {twice} + l", data, "probit"),
        "multinomial": csme.mnlogit(f"choice ~ {twice}", data),
        "overdispersed": csme.negativebinomial(f"visits ~ {twice}", data, exposure="w"),
        "mediation": csme.mediation(f"visits ~ t * {twice}", data, "a ~ t", "t", family("Poisson")),
        "true_long": csme.distribution("mis(a, per=person) ~ male", long.assign(male=long.t)),
    }
    return {name: model.fit() for name, model in models.items()}


def numbers_of_category(result):
    parts = [result.summary_frame(), result.shares(by="t").summary_frame(), result.predict()]
    return np.concatenate([np.ravel(part) for part in parts])


def numbers_of_distribution(result):
    parts = [result.summary_frame().fillna(0), result.quantile(0.6, by="male").summary_frame()]
    parts += [result.predict(), result.with_cov("HC1").bse]
    return np.concatenate([np.ravel(part) for part in parts])


def numbers(result):
    if isinstance(result, csme.results.CategoryResults):
        return numbers_of_category(result)
    if isinstance(result, csme.results.DistributionResults):
        return numbers_of_distribution(result)
    if re.search(r"per=|items=|^(grade|choice|visits)", result.model.formula):
        parts = [result.summary_frame(), result.naive.params, result.with_cov("HC1").bse]
        if isinstance(result, csme.results.MediationResults):
            parts.append(result.effects(0, 1).summary_frame())
        else:
            parts.append(result.predict())
        return np.concatenate([np.ravel(part) for part in parts])
    if re.search("No. Events|No. Sets", str(result.summary())):
        parts = [result.summary_frame(), result.naive.params, result.with_cov("HC1").bse]
        if not isinstance(result.model, csme.ConditionalLogit):
            parts.append(result.dose_response({"a": [0, 1]}, time=0.5).summary_frame())
        return np.concatenate([np.ravel(part) for part in parts])
    if result.model.exog_names[0] != "Intercept":  # absorbed effects leave no predictions
        parts = [result.summary_frame(), result.naive.params, result.slope().summary_frame()]
        return np.concatenate([np.ravel(part) for part in parts])
    new = {"a": [0.5, 1], "l": 1, "g": "u", "text": "low", "outside": 0, "x": 1}
    new["bin"] = pd.Interval(0, 9)
    parts = [
        result.summary_frame(),
        result.naive.params,
        result.with_cov("bias_corrected").bse,
        result.predict(),
        result.get_prediction(new).summary_frame(),
        result.dose_response({"a": [0, 1]}).summary_frame(),
    ]
    return np.concatenate([np.ravel(part) for part in parts])


if __name__ == "__main__":
    folder = DATA / f"format_{FORMAT_VERSION}"
    folder.mkdir()
    results = fits()
    for name, result in results.items():
        result.save(folder / f"{name}.csme")
    expected = {name: numbers(result).tolist() for name, result in results.items()}
    summaries = {name: str(result.summary()) for name, result in results.items()}
    (folder / "summaries.json").write_text(json.dumps(summaries, indent=0))
    (folder / "expected.json").write_text(json.dumps(expected))
