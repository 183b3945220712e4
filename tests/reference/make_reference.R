# Makes the reference values in this folder. From the top of the checkout:
#   apt-get install --no-install-recommends r-cran-survival r-cran-survey r-cran-mass r-cran-jsonlite
#   Rscript tests/reference/make_reference.R
suppressMessages(library(survey))
folder <- "tests/reference"
estimate <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
precise <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)

with_design <- function(cohort) {
  cohort$sampled <- cohort$subcohort == 1 | cohort$event == 1
  cohort$cell <- factor(ifelse(cohort$event == 1, 0, cohort$stratum))
  cohort$weight <- 1 / ave(cohort$sampled * 1, cohort$cell)
  cohort
}

reference <- function(cohort, covariates, group, auxiliary, ids, times) {
  cohort <- with_design(cohort)
  rows <- cohort[cohort$sampled, ]
  model <- reformulate(covariates, "Surv(entry, time, event)")
  methods <- c("Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan")
  fit_cch <- function(method) {
    stratified <- grepl("Borgan", method)
    fit <- cch(model, rows, ~subcohort, ~id, if (stratified) ~stratum,
               if (stratified) table(cohort$stratum) else nrow(cohort), method)
    estimate(fit)
  }
  design <- twophase(list(~1, ~1), list(NULL, ~cell), subset = ~sampled, data = cohort)
  raked <- calibrate(design, phase = 2, calfun = "raking", formula = reformulate(c("cell", auxiliary)))
  breslow <- coxph(model, rows, weights = weight, id = id, robust = TRUE, ties = "breslow")
  curves <- summary(survfit(breslow, rows[match(ids, rows$id), covariates], se.fit = FALSE), times)
  efron <- coxph(model, rows, weights = weight, control = precise)
  efron <- summary(survfit(efron, rows[match(ids, rows$id), covariates], se.fit = FALSE), times)
  by_group <- reformulate(c(setdiff(covariates, group), sprintf("strata(%s)", group)), model[[2]])
  km <- survfit(reformulate(group, model[[2]]), rows, weights = weight, robust = FALSE)
  list(
    covariates = covariates,
    cch = sapply(methods, fit_cch, simplify = FALSE),
    twophase = estimate(svycoxph(model, design)),
    raked = c(estimate(svycoxph(model, raked)), list(auxiliary = auxiliary)),
    breslow = c(estimate(breslow), list(ids = ids, times = times, survival = unname(curves$surv))),
    efron_survival = unname(efron$surv),
    baseline_strata = c(estimate(coxph(by_group, rows, weights = weight, id = id, robust = TRUE)),
                        list(strata = group)),
    kaplan_meier = list(group = group, times = times, survival = t(matrix(summary(km, times)$surv, ncol = 2)))
  )
}

save <- function(values, name) {
  jsonlite::write_json(values, file.path(folder, name), digits = I(11), auto_unbox = TRUE, pretty = TRUE)
}

wilms <- read.csv("cc_survival/datasets/data/wilms.csv")
cheap <- c("stage2", "stage3", "stage4", "age")
values <- reference(wilms, c(cheap[1:3], "unfavourable", "age"), "unfavourable", cheap, c(4, 7, 11), c(365, 730, 1825))
design <- twophase(list(~1, ~1), list(NULL, ~cell), subset = ~sampled, data = with_design(wilms), method = "approx")
values$kaplan_meier$se_at_1825 <- sapply(0:1, function(level) {
  curve <- svykm(Surv(time, event) ~ 1, subset(design, unfavourable == level), se = TRUE)
  last <- max(which(curve$time <= 1825))
  curve$surv[last] * sqrt(curve$varlog[last])
})
save(values, "wilms.json")

# A simulated cohort on the age scale, in whole years: delayed entry, and about 20 events a tie.
set.seed(1)
n <- 2500
aged <- data.frame(id = 1:n, entry = sample(40:55, n, TRUE), exposed = rbinom(n, 1, 0.3),
                   marker = round(rnorm(n), 2), smoker = rbinom(n, 1, 0.4))
aged$stratum <- 1 + ifelse(runif(n) < 0.85, aged$exposed, 1 - aged$exposed)
wait <- ceiling(rexp(n, 0.012 * exp(0.7 * aged$exposed + 0.4 * aged$marker + 0.3 * aged$smoker)))
followed <- sample(5:15, n, TRUE)
aged$time <- aged$entry + pmin(wait, followed)
aged$event <- as.integer(wait <= followed)
aged$subcohort <- 0
for (s in 1:2) aged$subcohort[sample(which(aged$stratum == s), round(0.16 * sum(aged$stratum == s)))] <- 1
aged$switch <- aged$entry + sample(1:12, n, TRUE)
write.csv(aged, file.path(folder, "aged.csv"), row.names = FALSE)
values <- reference(aged, c("exposed", "marker", "smoker"), "exposed", c("smoker", "entry"),
                    aged$id[aged$subcohort == 1][1:3], c(48, 55, 62))

# The same people as start-stop rows, with a covariate that turns on at the age `switch`.
rows <- subset(with_design(aged), sampled)
early <- transform(rows, time = pmin(time, switch), event = event * (time <= switch), switched = 0)
late <- transform(subset(rows, switch < time), entry = switch, switched = 1)
values$time_dependent <- estimate(coxph(Surv(entry, time, event) ~ exposed + switched + marker:switched,
                                        rbind(early, late), weights = weight, id = id, robust = TRUE))
weighted <- coxph(Surv(entry, time, event) ~ exposed + marker + smoker, rows, weights = weight, control = precise)
first <- 1:12
values$residuals <- list(
  martingale = unname(resid(weighted, "martingale")[first]),
  deviance = unname(resid(weighted, "deviance", weighted = FALSE)[first]),
  score = unname(resid(weighted, "score", weighted = FALSE)[first, ]),
  delta_beta = unname(resid(weighted, "dfbeta", weighted = TRUE)[first, ])
)
values$clustered <- estimate(coxph(Surv(entry, time, event) ~ exposed + marker + smoker, aged, cluster = id %/% 4))
save(values, "aged.json")
