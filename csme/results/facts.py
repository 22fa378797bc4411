"""What tables and pooling know of a regression, whether csme or statsmodels fitted it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import conditional_models, discrete_model
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

from csme.algebra import Array
from csme.families import links
from csme.formula.splines import CHOSEN_KNOTS
from csme.results.ratios import ancillary_names, ratio_name
from csme.results.results import Results
from csme.results.term_names import bare
from csme.specification.arguments import ESTIMATORS
from csme.storage.record import ErrorRow, RateRow

_CAUSAL = {"Augmented IPW", *(kind.title for kind in ESTIMATORS.values() if kind.is_causal)}
_SPLINE = re.compile(r"\b(rcs|bs|cc|cr|cs)\(")
_RATIOS: dict[Any, str] = {
    PHReg: "hazard ratio",
    discrete_model.Logit: "odds ratio",
    discrete_model.MNLogit: "odds ratio",
    conditional_models.ConditionalLogit: "odds ratio",
    discrete_model.Poisson: "rate ratio",
    discrete_model.NegativeBinomial: "rate ratio",
    discrete_model.NegativeBinomialP: "rate ratio",
    conditional_models.ConditionalPoisson: "rate ratio",
}


class Facts(NamedTuple):
    """The words and counts of a regression.

    A multinomial model has the `terms` once for each of its `levels`, which it compares with the
    `reference`. The `ancillary` terms are no coefficients. `ratio` names the exponentials of the
    others, if they are ratios. `freedom` is the residual degrees of freedom, or the clusters'.
    """

    outcome: str
    model: str
    terms: Sequence[str]
    ancillary: Sequence[str]
    ratio: str
    covariance: str
    rows: int
    freedom: float
    converged: bool
    levels: Sequence[str] = ()
    reference: str = ""
    correction: str = "none"
    errors: Sequence[ErrorRow | RateRow] = ()
    absorbed: str = ""
    clusters: int | None = None
    events: str = ""
    imputations: int | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.terms) * max(len(self.levels), 1)

    @property
    def is_ancillary(self) -> Array:
        """The mask of the parameters that are no coefficients."""
        return np.resize([term in self.ancillary for term in self.terms], self.size)

    def flat(self, values: Any) -> Array:
        """Return a fit's `params` or `bse` in the order of its covariance: level after level."""
        return np.asarray(values, dtype=float).ravel(order="F")[: self.size]


def is_regression(result: object) -> bool:
    """Whether these are the results of a regression, by csme or by statsmodels."""
    return isinstance(getattr(result, "_results", result), LikelihoodModelResults)


def facts_of(result: Any) -> Facts:
    """Return the facts of a regression's results. Loaded ones are not solved again for it."""
    facts = _of_csme(result) if isinstance(result, Results) else _of_statsmodels(result)
    if np.ndim(result.params) == 1:
        return facts
    if isinstance(result.params, pd.DataFrame):
        levels, terms = result.cov_params().index.unique(0), result.params.index
    else:
        levels, terms = range(1, result.params.shape[1] + 1), facts.terms
    return facts._replace(levels=list(map(str, levels)), terms=list(map(str, terms)))


def _of_csme(result: Results) -> Facts:
    origin = result._origin
    report, (outcome, names) = origin.report, origin.names
    model = _model_name(report.family, report.link)
    if report.estimator == "Conditional Logit":
        model = "conditional logit"
    elif report.estimator in _CAUSAL:
        model = f"{report.estimator}, {model}"
    return Facts(
        outcome=bare(outcome or report.outcome),
        model=model,
        terms=list(names),
        ancillary=ancillary_names(names, origin.estimates.terms),
        ratio=report.ratio or ratio_name(report.family, origin.estimates.link_kind),
        covariance=report.covariance,
        rows=result.nobs,
        freedom=result.df_resid_inference,
        converged=result.converged,
        correction=report.correction.removesuffix(" (naive)"),
        errors=[*report.errors, *_of_variables(report.rates)],
        reference=_noted(r"Each level is compared with .*?=(.*)\.", report.notes),
        absorbed=_noted(r"Fixed effects of (.*) are absorbed", report.notes),
        clusters=origin.settings.clusters,
        events=dict(report.details).get("No. Events", ""),
    )


def _noted(pattern: str, notes: Sequence[str]) -> str:
    """Return what a note of the summary says, since a saved file has that and needs no model."""
    return next((found[1] for note in notes if (found := re.match(pattern, note))), "")


def _of_variables(rates: Sequence[RateRow]) -> Iterator[RateRow]:
    """Yield the summary's lines on misclassified variables, with one for all of their raters."""
    first_rater = None
    for row in rates:
        name = row.variable.partition("[")[0]
        if row.source.startswith("rater,"):
            first_rater = first_rater or name
        elif name != "majority" or "raters" not in row.source:
            yield row
        elif first_rater:  # the formula has the variable under that rater's name
            yield RateRow(first_rater, row.source, np.nan, np.nan)
            first_rater = None


def _model_name(family: str, link: str) -> str:
    """Return a model's usual name, or else its family and link."""
    usual = {
        ("Gaussian", "Identity"): "linear",
        ("Binomial", "Logit"): "logit",
        ("Binomial", "Probit"): "probit",
        ("Poisson", "Log"): "Poisson",
        ("NegativeBinomial", "Log"): "negative binomial",
        ("Cox", "Log"): "Cox",
        ("Multinomial", "Logit"): "multinomial",
        ("Ordered", "Logit"): "ordinal (logit)",
        ("Ordered", "Probit"): "ordinal (probit)",
    }
    return usual.get((family, link), f"{family} ({link.lower()})")


def _of_statsmodels(result: Any) -> Facts:
    model = result.model
    name, ratio = _kind_of(model)
    outcome = model.endog_names
    # A mixed model's further `params` are ratios of variances, which its own summary does not show.
    terms = list(map(str, model.exog_names[: len(getattr(result, "fe_params", result.params))]))
    groups = getattr(result, "cov_kwds", {}).get("groups")
    covariance, events = getattr(result, "cov_type", "nonrobust"), ""
    if isinstance(model, PHReg):
        groups, events = model.groups, f"{model.status.sum():.10g}"
        covariance = "nonrobust" if groups is None else "cluster"
    freedom = getattr(result, "df_resid_inference", getattr(result, "df_resid", np.inf))
    optimiser = getattr(result, "mle_retvals", None) or {}
    return Facts(
        outcome=bare(outcome if isinstance(outcome, str) else ", ".join(outcome)),
        model=name,
        terms=terms,
        ancillary=terms[len(terms) - getattr(model, "k_extra", 0) :],
        ratio=ratio,
        covariance=covariance,
        rows=int(result.nobs if hasattr(result, "nobs") else len(model.endog)),
        freedom=float(freedom),
        converged=bool(getattr(result, "converged", optimiser.get("converged", True))),
        reference=str(getattr(model, "_ynames_map", {}).get(0, "")),
        clusters=None if groups is None else int(pd.DataFrame(np.asarray(groups)).nunique().min()),
        events=events,
    )


def _kind_of(model: Any) -> tuple[str, str]:
    """Return the name of a model of statsmodels, and that of its ratios if it has any."""
    kind = type(model).__name__
    if isinstance(model, OrderedModel):
        link = {"logistic": "logit", "norm": "probit"}.get(model.distr.name, model.distr.name)
        return f"ordinal ({link})", "odds ratio" if link == "logit" else ""
    if hasattr(model, "family") and type(model) not in _RATIOS and kind != "Probit":
        family = type(model.family).__name__
        name = _model_name(family, type(model.family.link).__name__)
        ratio = ratio_name(family, links.link_kind(model.family))
        return name if kind == "GLM" else f"{kind}, {name}", ratio
    usual = {
        "OLS": "linear",
        "WLS": "linear",
        "Logit": "logit",
        "Probit": "probit",
        "PHReg": "Cox",
        "ConditionalLogit": "conditional logit",
        "MNLogit": "multinomial",
        "NegativeBinomial": "negative binomial",
    }
    return usual.get(kind, kind), _RATIOS.get(type(model), "")


def knots_of(result: Any, terms: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """Return the knots that a fit's splines took from its data, by their code without `mis()`."""
    if not any(map(_SPLINE.search, terms)):
        return {}
    knots: dict[str, tuple[float, ...]] = {}
    for code, state in _learnt(result):
        for entry in (CHOSEN_KNOTS, "knots", "_all_knots"):
            if state.get(entry) is not None:
                knots[bare(code)] = (*knots.get(bare(code), ()), *np.unique(state[entry]).tolist())
    return knots


def _learnt(result: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the code of each factor, with what each of its transforms learnt from the data."""
    if isinstance(result, Results):
        for factor in result._origin.fit.spec.dataset.factors.values():
            yield from ((factor.label, state) for state in factor._learnt.values())
        return
    data = result.model.data
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    yield from getattr(design, "transform_state", {}).items()  # formulaic's
    for factor, info in getattr(design, "factor_infos", {}).items():  # patsy's
        yield from ((factor.name(), vars(own)) for own in info.state["transforms"].values())


def differing_knots(knots: Sequence[Mapping[str, tuple[float, ...]]]) -> list[str]:
    """Return the splines whose knots are not the same in all the fits that have them."""
    codes = dict.fromkeys(code for own in knots for code in own)
    rounded = [{code: [f"{t:.8g}" for t in places] for code, places in k.items()} for k in knots]
    return [code for code in codes if len({tuple(k[code]) for k in rounded if code in k}) > 1]
