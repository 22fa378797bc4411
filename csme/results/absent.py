"""The members of statsmodels' results that have no place here, with the reason and the way on."""

_ADVICE = {
    "A corrected score has no likelihood. Use wald_test() to compare models.": """
        aic bic bic_deviance bic_llf compare_lr_test conf_int_el deviance el_test im_ratio
        info_criteria llf llf_scaled llnull llr llr_pvalue null null_deviance prsquared
        pseudo_rsquared set_null_options""",
    "Its test would ignore the error of the correction. Use wald_test() or wald_test_terms().": """
        compare_f_test compare_lm_test score_test""",
    "Sums of squares invite tests that ignore the error of the correction. Use scale and rsquared, "
    "which are corrected, and wald_test().": """
        centered_tss ess mse_model mse_resid mse_total pearson_chi2 ssr uncentered_tss""",
    "A row's true values are unknown, and so is its fitted value. predict() gives the mean at the "
    "values that you give it, and by default at the measured ones.": """
        fittedvalues get_distribution mu pred_table""",
    "A row's true values are unknown, and so is its residual. To find odd rows use "
    "get_influence(), and to check the error error_diagnostics().": """
        het_scale martingale_residuals outlier_test resid resid_anscombe resid_anscombe_scaled
        resid_anscombe_unscaled resid_dev resid_deviance resid_generalized resid_misclassified
        resid_pearson resid_prob resid_response resid_working schoenfeld_residuals score_residuals
        wresid""",
    "It would show the uncorrected slope. Use dose_response().plot().": """
        plot_added_variable plot_ceres_residuals plot_partial_residuals""",
    "Use bse and cov_params(); for another covariance, first call with_cov(), as in "
    "with_cov('HC3').bse.": """
        HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 normalized_cov_params
        standard_errors""",
    "The measured values are less collinear than the true ones. Use cov_params().": """
        condition_number eigenvals""",
    "The equations are always solved by Newton's method, and only converged is kept.": """
        fit_history method mle_retvals mle_settings""",
    "Use get_influence().hat_matrix_diag.": "get_hat_matrix_diag",
    "Use baseline_cumulative_hazard or survival_curves().": "baseline_cumulative_hazard_function",
}

ABSENT = {name: advice for advice, names in _ADVICE.items() for name in names.split()}


def absent(name: str) -> AttributeError:
    """Return the error for a member of statsmodels' results that csme's lack, with its advice."""
    return AttributeError(f"csme's results have no {name}. {ABSENT[name]}")
