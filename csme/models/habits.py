"""What statsmodels' users, and its own functions, ask of a model that csme does otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

from csme.exceptions import OptionError, suggest

_METHODS = ("newton", "irls", "pinv", "qr")
_ALWAYS = "Leave it out: the equations are always solved by Newton's method, to rounding."

_FIT_ARGUMENTS = {
    "groups": "To cluster, use fit(cov_type='cluster', cov_kwds={'groups': ...}).",
    "scale": "Leave it out: every covariance here is robust, and allows for any dispersion.",
    **dict.fromkeys(("full_output", "callback", "retall", "skip_hessian", "atol", "rtol"), _ALWAYS),
}

_CLUSTERS = (
    "For a row at each visit, use glm() with mis(a, per=person), which clusters on the person. For "
    "other dependent rows, use fit('cluster', cov_kwds={'groups': ...})."
)
MODELS = {
    **dict.fromkeys(("gee", "mixedlm"), _CLUSTERS),
    **dict.fromkeys(("gls", "glsar"), "Use wls(), or ols(...).fit('HAC', {'maxlags': ...})."),
    "ordinal_gee": "Use ordinal(...).fit('cluster', cov_kwds={'groups': ...}).",
    **dict.fromkeys(("rlm", "quantreg"), "Its score has no exact correction. Use ols()."),
    **{
        name: f"csme's models need a formula for mis(). Use csme.{name.lower()}(), or csme.GLM."
        for name in ("OLS", "WLS", "Logit", "Probit", "Poisson")
    },
}
"""Those that csme lacks, with the way on."""

MEMBERS = {
    "predict": "Fit it, and use the results' predict().",
    **dict.fromkeys(
        ("loglike", "loglikeobs", "score", "score_obs", "hessian", "information"),
        "It has estimating equations and no likelihood. For each row's part, use the results' "
        "get_influence().",
    ),
    **dict.fromkeys(
        ("fit_regularized", "fit_constrained"),
        "Write the constraint into the formula, or test it with the results' wald_test().",
    ),
    **dict.fromkeys(("nobs", "df_model", "df_resid"), "The results have it."),
}
"""Those of statsmodels' models that csme's lack."""


def check_fit_arguments(method: object, tol: object, others: Mapping[str, object]) -> None:
    """Refuse the arguments of statsmodels' `fit` that cannot apply, and any unknown ones."""
    if method is not None and str(method).lower() not in _METHODS:
        raise OptionError(
            f"method={method!r} needs a likelihood to climb, and a corrected score has none. "
            f"{_ALWAYS}"
        )
    if tol is not None and not (isinstance(tol, Real) and float(tol) > 0):
        raise OptionError(f"tol must be a positive number, not {tol!r}.")
    for name in others:
        known = ("cov_type", "cov_kwds", "use_t", "start_params", "maxiter")
        hint = _FIT_ARGUMENTS.get(name) or suggest(name, known).strip()
        raise OptionError(f"fit() has no argument {name!r}. {hint}".strip())
