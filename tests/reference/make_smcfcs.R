# Rscript make_smcfcs.R, with Debian's r-cran-smcfcs, r-cran-survival and r-cran-jsonlite.
library(smcfcs)
library(survival)
set.seed(1)
m <- 50

pooled <- function(imputations, formula) {
  fits <- lapply(imputations$impDatasets, function(data) coxph(formula, data))
  coefs <- sapply(fits, coef)
  within <- rowMeans(sapply(fits, function(fit) diag(vcov(fit))))
  list(coef = rowMeans(coefs), se = sqrt(within + (1 + 1 / m) * apply(coefs, 1, var)))
}

covariates <- function(n) {
  z <- round(rnorm(n), 2)
  data.frame(z, x = round(0.5 * z + 0.87 * rnorm(n), 2), g = rbinom(n, 1, plogis(0.5 * z)))
}

# A common outcome, a square and an interaction. A number and an indicator have gaps.
n <- 700
curved <- covariates(n)
failure <- with(curved, rexp(n, 0.1 * exp(0.5 * x + 0.3 * x^2 + 0.5 * g + 0.3 * z - 0.4 * x * z)))
end <- runif(n, 2, 12)
curved$time <- round(pmin(failure, end), 4) + 0.0001
curved$event <- as.integer(failure < end)
curved$x[runif(n) < plogis(-0.6 + 0.4 * curved$z)] <- NA
curved$g[runif(n) < 0.2] <- NA
model <- "Surv(time, event) ~ x + g + z + I(x^2) + x:z"
imputations <- smcfcs(curved, "coxph", model, c("", "norm", "logreg", "", ""), m = m)
results <- list(curved = c(list(data = as.list(curved)), pooled(imputations, as.formula(model))))

# Two causes, on which the number acts in opposite directions.
competing <- covariates(n)[c("z", "x")]
first <- with(competing, rexp(n, 0.05 * exp(0.8 * x + 0.3 * z)))
second <- with(competing, rexp(n, 0.08 * exp(-0.7 * x + 0.2 * z)))
competing$time <- round(pmin(first, second, end), 4) + 0.0001
competing$event <- ifelse(end < pmin(first, second), 0, ifelse(first < second, 1, 2))
competing$x[runif(n) < 0.4] <- NA
models <- c("Surv(time, event == 1) ~ x + z", "Surv(time, event == 2) ~ x + z")
imputations <- smcfcs(competing, "compet", models, c("", "norm", "", ""), m = m)
by_cause <- lapply(models, function(model) pooled(imputations, as.formula(model)))
results$competing <- list(
  data = as.list(competing),
  coef = unlist(lapply(by_cause, `[[`, "coef")),
  se = unlist(lapply(by_cause, `[[`, "se"))
)

# Each case has two controls from its risk set.
cohort <- covariates(4000)[c("z", "x")]
failure <- with(cohort, rexp(4000, 0.005 * exp(0.7 * x + 0.4 * z)))
cohort$time <- round(pmin(failure, 10), 5)
sets <- do.call(rbind, lapply(which(failure < 10), function(case) {
  at_risk <- which(cohort$time > cohort$time[case])
  members <- cohort[c(case, sample(at_risk, 2)), ]
  data.frame(members, event = c(1, 0, 0), set = case, at_risk = length(at_risk) + 1)
}))
sets$set <- match(sets$set, unique(sets$set))
sets$x[runif(nrow(sets)) < 0.3] <- NA
model <- "Surv(time, event) ~ x + z + strata(set)"
method <- c("", "norm", "", "", "", "")
imputations <- smcfcs.nestedcc(sets, model, "set", "event", "at_risk", method, m = m)
results$sets <- c(list(data = as.list(sets)), pooled(imputations, as.formula(model)))

writeLines(jsonlite::toJSON(results, digits = 8, na = "null"), "smcfcs.json")
