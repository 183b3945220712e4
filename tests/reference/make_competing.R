# Rscript make_competing.R, with Debian's r-cran-survival, r-cran-cmprsk and r-cran-jsonlite.
library(survival)
library(cmprsk)
set.seed(1)
n <- 500
d <- data.frame(x = round(rnorm(n), 3), z = rbinom(n, 1, 0.4), stratum = rbinom(n, 1, 0.3))
first <- rexp(n, 0.04 * exp(0.5 * d$x + 0.4 * d$z))
second <- rexp(n, 0.06 * exp(-0.3 * d$x + 0.5 * d$z))
end <- runif(n, 1, 12)
d$time <- ceiling(4 * pmin(first, second, end)) / 4
d$event <- ifelse(end < pmin(first, second), 0, ifelse(first < second, 1, 2))
d$entry <- floor(4 * d$time * runif(n) * rbinom(n, 1, 0.4)) / 4
d$subcohort <- rbinom(n, 1, 0.3 + 0.2 * d$stratum)
write.csv(d, "competing.csv", row.names = FALSE)

times <- c(1, 3.1, 6, 9)
weighted <- function(case) {
  sampled <- case | d$subcohort == 1
  transform(d, id = seq_len(n), w = 1 / ave(sampled * 1, case, stratum))[sampled, ]
}
study <- function(s) {
  curves <- lapply(0:1, function(group) {
    own <- s[s$z == group, ]
    fit <- survfit(Surv(entry, time, factor(event, 0:2)) ~ 1, own, weights = w, id = id)
    summary(fit, times = times)$pstate
  })
  coefs <- sapply(1:2, function(cause) {
    coef(coxph(Surv(entry, time, event == cause) ~ x + z + strata(stratum), s, weights = w))
  })
  list(curves = curves, coef = as.vector(coefs))
}
fine_gray <- function(...) lapply(1:2, function(cause) {
  fit <- crr(d$time, d$event, d[c("x", "z")], failcode = cause, gtol = 1e-10, ...)
  curve <- predict(fit, cbind(0.5, 1))
  at <- findInterval(times, curve[, 1])
  list(coef = unname(fit$coef), se = sqrt(diag(fit$var)), incidence = curve[at, 2])
})
results <- list(
  times = times, every_cause = study(weighted(d$event > 0)),
  first_cause = study(weighted(d$event == 1)), fine_gray = fine_gray(),
  fine_gray_by_group = fine_gray(cengroup = d$z + 2 * d$stratum)
)
writeLines(jsonlite::toJSON(results, digits = NA), "competing.json")
