# Writes coxph.json, the fits of R's survival package on follow_up.csv.
library(survival)
d <- read.csv("follow_up.csv")
d$person <- (seq_len(nrow(d)) - 1) %/% 3
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entry <- function(name, ...) {
  parts <- list(...)
  sprintf(' "%s": {%s}', name, paste0('"', names(parts), '": ', sapply(parts, numbers), collapse = ", "))
}
lines <- c()
for (ties in c("breslow", "efron")) {
  fit <- function(...) coxph(..., data = d, ties = ties, robust = TRUE, eps = 1e-11)
  fits <- list(
    plain = fit(Surv(years, died) ~ a * l),
    everything = coxph(
      Surv(entry, years, died) ~ a * l + strata(site) + offset(b_var),
      d, w, ties = ties, cluster = person, eps = 1e-11
    )
  )
  for (name in names(fits)) {
    f <- fits[[name]]
    lines <- c(lines, entry(paste(name, ties), params = coef(f), bse = sqrt(diag(vcov(f)))))
  }
  f <- coxph(Surv(entry, years, died) ~ a + l + strata(site), d, w, ties = ties, eps = 1e-11)
  curve <- summary(survfit(f, data.frame(a = 0.5, l = -1, site = 1)), times = c(2, 5))
  lines <- c(lines, entry(paste("curve", ties), survival = curve$surv))
}
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "coxph.json")
