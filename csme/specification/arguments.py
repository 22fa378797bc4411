"""What a model's constructor was given."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from statsmodels.genmod import families

from csme import limits
from csme.causal.known import KnownNormal
from csme.exceptions import InputError, OptionError, UnsupportedError, check_choice
from csme.formula.frames import Column, Frame
from csme.formula.parsing import Parsed
from csme.inputs import ColumnLike, Family, Names
from csme.measurement.outside import ErrorCovLike

PropensityLike: TypeAlias = str | KnownNormal | Sequence[str | KnownNormal]

WEIGHTS = ("sampling_weights", "freq_weights", "var_weights")
VECTORS = (*WEIGHTS, "offset", "exposure", "status", "entry")
"""The options that have a number for each row of the data."""

LABELS = ("strata", "groups")
"""Those that have a label for each, or name the columns that make it."""


class Kind(NamedTuple):
    """An estimator's title in a summary, and whether it has treatments and weights for them.

    It `is_discrete` if it has a mass function of its own for its outcome, and no family.
    """

    title: str
    is_causal: bool = False
    is_weighted: bool = False
    is_discrete: bool = False


ESTIMATORS = {
    "GLM": Kind("Regression"),
    "PHReg": Kind("Cox Regression"),
    "ConditionalLogit": Kind("Conditional Logit"),
    "OrderedModel": Kind("Ordinal", is_discrete=True),
    "MNLogit": Kind("Multinomial Logit", is_discrete=True),
    "NegativeBinomial": Kind("Negative Binomial", is_discrete=True),
    "GFormula": Kind("G-Formula", is_causal=True),
    "IPW": Kind("IPW", is_causal=True, is_weighted=True),
    "DoublyRobust": Kind("Doubly Robust", is_causal=True, is_weighted=True),
    "Mediation": Kind("Mediation"),
    "Distribution": Kind("Distribution"),
}
"""By the name of the public class."""


@dataclass(frozen=True)
class Arguments:
    """The arguments of a model but its correction. `estimator` names the model's class."""

    estimator: str
    formula: str
    data: Frame
    family: Family
    treatment: Names | None = None
    propensity: PropensityLike | None = None
    outcome: str | None = None
    mediator: str | None = None
    outcome_family: Family | None = None
    error_cov: ErrorCovLike | None = None
    validation_data: Frame | None = None
    validation_weights: ColumnLike | None = None
    sampling_weights: ColumnLike | None = None
    freq_weights: ColumnLike | None = None
    var_weights: ColumnLike | None = None
    absorb: Names | None = None
    offset: ColumnLike | None = None
    exposure: ColumnLike | None = None
    subset: Any = None
    missing: str = "drop"
    missing_model: str | None = None
    status: ColumnLike | None = None
    entry: ColumnLike | None = None
    strata: Names | ColumnLike | None = None
    ties: str | None = None
    groups: Names | ColumnLike | None = None
    distr: str | None = None
    components: int | None = None
    spread: Names | None = None
    eval_env: int | Mapping[str, object] = 0
    _booleans_are_numbers: bool | None = None  # for the files of releases that coded them so

    def __post_init__(self) -> None:
        check_choice("missing=", self.missing, ("drop", "raise", "none"))
        if self.outcome_family is not None and self.outcome is None:
            raise OptionError("outcome_family= has no effect without outcome=.")
        if self.is_survival:
            if self.ties is not None:
                check_choice("ties=", self.ties, ("breslow", "efron"))
        elif given := [k for k in ("entry", "strata", "ties") if getattr(self, k) is not None]:
            raise OptionError(f"{given[0]}= is for a time to an event, and needs status= too.")
        if self.estimator == "ConditionalLogit" and self.groups is None:
            raise OptionError(
                "A conditional logit model needs groups=, the label of each row's set."
            )
        if self.var_weights is not None and ESTIMATORS[self.estimator].is_weighted:
            raise UnsupportedError(
                "Precision weights would change the population that propensity weights stand for. "
                "Use gformula() with them; or, for chances of being sampled, sampling_weights=."
            )
        terms = self.missing_model
        if terms is not None and (not isinstance(terms, str) or "~" in terms or not terms.strip()):
            raise OptionError(
                "missing_model= takes the terms that predict having the outcome, with no left "
                f"side, such as 't + l'; not {terms!r}."
            )

    @property
    def is_causal(self) -> bool:
        return ESTIMATORS[self.estimator].is_causal

    @property
    def is_distribution(self) -> bool:
        return self.estimator == "Distribution"

    @property
    def is_discrete(self) -> bool:
        return ESTIMATORS[self.estimator].is_discrete

    @property
    def has_levels(self) -> bool:
        """Whether the outcome is a category, and no number."""
        return self.estimator in ("OrderedModel", "MNLogit")

    @property
    def is_survival(self) -> bool:
        return self.estimator == "PHReg" or self.status is not None

    @property
    def has_intercept(self) -> bool:
        """Whether the design keeps its intercept, which the levels of groups may replace."""
        return not (self.absorbed or self.is_survival or self.groups is not None)

    @property
    def labels(self) -> dict[str, list[Column]]:
        """The columns of each option in `LABELS` that was given, on all rows of the data."""
        given = {name: value for name in LABELS if (value := getattr(self, name)) is not None}
        return {
            name: [self.data.vector(one, name) for one in self.label_names(name) or [value]]
            for name, value in given.items()
        }

    def label_names(self, option: str) -> list[str]:
        """Return the columns that an option in `LABELS` names; none if it is a value per row."""
        value = getattr(self, option)
        if isinstance(value, list | tuple) and len(value) < len(self.data):
            return list(value) if all(isinstance(name, str) for name in value) else []
        return [value] if isinstance(value, str) else []

    @property
    def propensity_models(self) -> list[str | KnownNormal]:
        """The items of `propensity=`, checked; none unless the estimator has weights."""
        if not ESTIMATORS[self.estimator].is_weighted:
            return []
        given = self.propensity
        items = list(given) if isinstance(given, list | tuple) else [given]
        models = [item for item in items if isinstance(item, str | KnownNormal)]
        if not items or len(models) < len(items):
            raise OptionError(
                "propensity must be a formula such as 'a ~ l', a csme.KnownNormal, or a list of "
                f"these, not {given!r}."
            )
        return models

    @property
    def absorbed(self) -> list[str]:
        """The columns whose effects are swept out."""
        given = self.absorb
        names = [] if given is None else [given] if isinstance(given, str) else given
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise OptionError("absorb must be a column's name, or a list of names.")
        return list(dict.fromkeys(names))

    @property
    def vectors(self) -> dict[str, ColumnLike]:
        """The options in `VECTORS` that were given, by name."""
        return {name: value for name in VECTORS if (value := getattr(self, name)) is not None}


def implied_family(estimator: str, status: ColumnLike | None, distr: str | None) -> Family | None:
    """Return the family with the link of a model that takes no `family=`; None for any other."""
    if estimator == "OrderedModel":
        check_choice("distr=", distr, ("logit", "probit"))
        return families.Binomial(families.links.Probit() if distr == "probit" else None)
    if estimator in ("ConditionalLogit", "MNLogit"):
        return families.Binomial()
    if estimator == "Distribution":
        return families.Gaussian()
    is_log = estimator in ("PHReg", "NegativeBinomial") or status is not None
    return families.Poisson() if is_log else None


def with_counts_of_validation(arguments: Arguments) -> Arguments:
    """Return the arguments with the rows of `validation_data` repeated, if it has the counts too.

    The data itself may then lack their column.
    """
    name, study, weights = arguments.freq_weights, arguments.validation_data, None
    if not isinstance(name, str) or study is None or not study.find(name):
        return arguments
    if isinstance(given := arguments.validation_weights, str) and given == name:
        return arguments
    counts = study.numbers(name, "freq_weights")
    if not (np.all((counts >= 0) & (counts % 1 == 0)) and counts.sum() <= limits.VALIDATION_ROWS):
        raise InputError(
            f"freq_weights= counts the rows of validation_data too, so there {name} must be whole "
            f"numbers, none missing or negative, with a sum of at most {limits.VALIDATION_ROWS:,}."
        )
    rows = np.repeat(np.arange(len(study)), counts.astype(int))
    if given is not None and not isinstance(given, str):
        weights = study.numbers(given, "validation_weights")[rows]
    return replace(
        arguments,
        freq_weights=name if arguments.data.find(name) else None,
        validation_data=study.repeated(rows, without=name),
        validation_weights=given if weights is None else weights,
    )


def take_columns(arguments: Arguments, parsed: Parsed, also: Sequence[str]) -> Arguments:
    """Return the same arguments with copies of all that they use, and of the columns `also`.

    They then need nothing of the caller's, so later changes there do not reach the model, and they
    are what a saved file holds.
    """
    names = parsed.data_columns
    frame, validation = parsed.frame, parsed.validation_frame

    def in_row_order(value: ColumnLike, what: str, on: Frame = frame) -> ColumnLike:
        """Return a column's name as it is, and other values as an array in the rows' order."""
        return value if isinstance(value, str) else on.numbers(value, what)

    def with_own_means(model: str | KnownNormal) -> str | KnownNormal:
        """Return a propensity model with copies of any known means and covariance."""
        if isinstance(model, str):
            return model
        means = {
            name: mean if np.ndim(mean) == 0 else in_row_order(mean, known_mean_label(name))
            for name, mean in model.mean.items()
        }
        return KnownNormal(means, copy.deepcopy(model.cov))

    vectors: dict[str, Any] = {k: in_row_order(v, k) for k, v in arguments.vectors.items()}
    labelled = {name: arguments.label_names(name) for name in LABELS}
    for name, columns in arguments.labels.items():
        vectors[name] = labelled[name] or columns[0]
    also = [*also, *(name for names in labelled.values() for name in names)]
    models = [with_own_means(model) for model in arguments.propensity_models]
    means = [mean for m in models if isinstance(m, KnownNormal) for mean in m.mean.values()]
    weights = arguments.validation_weights
    if weights is not None:
        host = frame if validation is None else validation
        weights = in_row_order(weights, "validation_weights", host)
    options = [*vectors.values(), *means, *also, *arguments.absorbed, arguments.subset]
    if validation is None:
        options.append(weights)
    else:
        references = [c for f in parsed.flags if f.external for d in f.details for c in d.columns]
        wanted = [*names, *references, *([weights] if isinstance(weights, str) else [])]
        validation = validation.holding(name for name in wanted if name in validation.names)
    frame = frame.holding([*names, *(option for option in options if isinstance(option, str))])
    return replace(
        arguments,
        data=frame,
        validation_data=validation,
        validation_weights=weights,
        treatment=copy.deepcopy(arguments.treatment),
        spread=copy.deepcopy(arguments.spread),
        propensity=models or None,
        absorb=arguments.absorbed or None,
        error_cov=copy.deepcopy(arguments.error_cov),
        subset=None if arguments.subset is None else frame.subset(arguments.subset),
        eval_env=parsed.borrowed,
        **vectors,
    )


def known_mean_label(treatment: str) -> str:
    """Return the name of a treatment's known means, in messages and among the rows' vectors."""
    return f"the known mean of {treatment}"
