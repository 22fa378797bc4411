"""The keywords that every model takes."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from typing import TypedDict, TypeVar

from csme.corrections.request import CorrectionLike
from csme.exceptions import OptionError, suggest
from csme.inputs import ColumnLike, FrameLike, Names, SubsetLike
from csme.measurement.outside import ErrorCovLike

Documented = TypeVar("Documented")


class Options(TypedDict, total=False):
    """The keywords that every model takes."""

    correction: CorrectionLike | None
    error_cov: ErrorCovLike | None
    validation_data: FrameLike | None
    validation_weights: ColumnLike | None
    sampling_weights: ColumnLike | None
    freq_weights: ColumnLike | None
    var_weights: ColumnLike | None
    weights: ColumnLike | None
    absorb: Names | None
    offset: ColumnLike | None
    exposure: ColumnLike | None
    subset: SubsetLike | None
    missing: str
    missing_model: str | None
    eval_env: int | Mapping[str, object]


def check_options(options: Options, own: list[str]) -> None:
    """Refuse an unknown option, with a hint. `own` names the constructor's other arguments."""
    known = [*own, *Options.__annotations__]
    for name in options:
        if name not in Options.__annotations__ and name != "_booleans_are_numbers":
            hint = suggest(name, known)
            if name in ("trim", "truncate"):
                hint = (
                    " Weights that are cut off cannot be corrected for the error, and leave "
                    "confounding. If they are heavy, use gformula() or doubly_robust()."
                )
            if name in ("status", "entry", "strata", "ties"):
                hint = " For a time to an event, use csme.phreg(), gformula() or ipw()."
            raise OptionError(
                f"Unknown option {name!r}.{hint} The options are: {', '.join(known)}."
            )


def without_aliases(options: Options) -> dict[str, object]:
    """Return the options with `weights=` under its other name, `var_weights=`."""
    given: dict[str, object] = dict(options)
    if (weights := given.pop("weights", None)) is not None:
        if given.get("var_weights") is not None:
            raise OptionError("weights= and var_weights= are the same option. Give one.")
        given["var_weights"] = weights
    return given


_PARAMETERS = {
    "formula": """\
formula : str
    With ``mis()`` around what is measured with error, as in ``"y ~ mis(a, var=0.1) + l"``.
data : DataFrame
    A pandas, polars or pyarrow frame, or a dict of columns. It is never changed.""",
    "family": """\
family : statsmodels family, optional
    Gaussian by default. A `csme.families.Corrected` or `csme.families.Conditional` also names
    the correction.""",
    "treatment": """\
treatment : str or list of str, optional
    The columns to intervene on. By default those on the left of `propensity`, and any other
    mismeasured variable that is no confounder in it.""",
    "propensity": """\
propensity : str, KnownNormal or list of these
    The density of the treatments given the covariates. One formula makes its left side jointly
    normal. In a list each item is a factor of the density, and may condition on the treatments
    of earlier ones. A binary or categorical treatment gets a multinomial logit model.""",
    "outcome": """\
outcome : str, optional
    The formula of an outcome model, which makes the estimator the augmented, doubly robust one.
outcome_family : statsmodels family, optional
    That model's family. By default `family` if its link is the identity or the log, and
    otherwise Gaussian.""",
    "mediator": """\
mediator : str
    The formula of the mediator, such as ``"m ~ t + age"``: linear if it is continuous, and a logit
    if it is binary. A ``mis()`` in either formula holds in both.
treatment : str
    The column whose effect is split. It is a term of both formulas.""",
    "survival": """\
status : str or array_like, optional
    1 or True where the time on the formula's left ends in an event, and 0 where it is censored.
entry : str or array_like, optional
    The time after which a row is at risk, for delayed entry or start-stop rows.
strata : str, list of str or array_like, optional
    Labels of groups that each have a baseline hazard of their own.
ties : {"breslow", "efron"}, default "breslow"
    The rule for events at the same time. Efron's is the closer if there are many.""",
    "distr": """\
distr : {"logit", "probit"}, default "logit"
    The distribution of the latent variable: logistic, for proportional odds, or normal.""",
    "groups": """\
groups : str, list of str or array_like
    The label of each row's matched set, or of its unit in a panel.""",
    "distribution": """\
formula : str
    One ``mis()``, perhaps with exact terms that the true values depend on, as in
    ``"mis(a, replicates=[a2], transform='boxcox') ~ age + sex"``.
data : DataFrame
    A pandas, polars or pyarrow frame, or a dict of columns. It is never changed.
components : int, optional
    The number of normals whose mixture gives the shape, from 1 to 4. By default the data choose.
spread : list of str, optional
    The terms that the spread of the true values follows; ``[]`` for none. By default the data
    choose among the formula's.
**options
    ``sampling_weights``, ``freq_weights``, ``error_cov``, ``validation_data``,
    ``validation_weights``, ``subset``, ``missing`` and ``eval_env``, as for `glm`.""",
    "options": """\
**options
    correction : str or object, default "auto"
        ``"auto"``, ``"corrected"``, ``"conditional"``, ``"likelihood"``, ``"calibration"``,
        ``"raking"``, ``"simex"`` or ``"naive"``; or a `Likelihood`, `Calibration`, `Simex`,
        `csme.families.Corrected` or `csme.families.Conditional`.
    error_cov : DataFrame, dict of dicts or ErrorCovariance
        The error covariance of the variables whose ``mis()`` has no keyword, by name.
    validation_data : DataFrame
        An external study, which holds the columns of ``validation=`` or ``biomarker=``.
    validation_weights : str or array_like
        Inverse probabilities of selection into the validation or biomarker subset.
    sampling_weights : str or array_like
        Inverse probabilities of selection. A row of weight 0 may have missing values.
    freq_weights : str or array_like
        How often each row occurs. A column of that name in `validation_data` counts its rows too.
    var_weights, weights : str or array_like
        Precision weights, under either name: a row's outcome has a variance inversely
        proportional to its weight, as a mean or a proportion of so many has.
    absorb : str or list of str
        In a linear model, columns whose levels each get a fixed effect, which is swept out. The
        default covariance then clusters on the first.
    offset, exposure : str or array_like
        Added to the linear predictor; `exposure` is time at risk, and its log is added.
    subset : array_like
        A mask of rows, or labels of the index.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that lack a value.
    missing_model : str
        Terms such as ``"t + l"``, for a logit model of having the outcome. The rows that have it
        are weighted by the inverse of that chance, and the others stay in every other equation.
    eval_env : int or dict, default 0
        Where the formula's other names are looked up: so many frames above the caller, or in
        this dict.""",
}


def documented(target: Documented) -> Documented:
    """Fill a docstring's lines of the form `{formula}` with the shared descriptions."""
    target.__doc__ = re.sub(
        r"^( *)\{(\w+)\}$",
        lambda line: textwrap.indent(_PARAMETERS[line[2]], line[1]),
        target.__doc__ or "",
        flags=re.MULTILINE,
    )
    return target
