# Rscript make_tied_sets.R, with Debian's r-cran-survival and r-cran-jsonlite.
library(survival)
set.seed(3)
# Each set has 1 to 12 cases and 1 to 40 controls: too many subsets to list.
sets <- do.call(rbind, lapply(1:30, function(set) {
  event <- rep(1:0, c(sample(12, 1), sample(40, 1)))
  x <- round(exp(rnorm(length(event), 0.3 * event)) + set / 5, 2)
  data.frame(set, time = 40 + set %/% 2, event, x, z = rbinom(length(event), 1, 0.3 + 0.2 * event))
}))
fit <- clogit(event ~ x + z + strata(set), sets, control = coxph.control(1e-11))
results <- list(sets = as.list(sets), coef = coef(fit), se = sqrt(diag(fit$var)), loglik = fit$loglik)
writeLines(jsonlite::toJSON(results, digits = NA), "tied_sets.json")
