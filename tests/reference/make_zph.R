# Rscript make_zph.R, with Debian's r-cran-survival and r-cran-jsonlite. It reads competing.csv.
library(survival)
d <- read.csv("competing.csv")
d$third <- factor(seq_len(nrow(d)) %% 3)
transforms <- c(rank = "rank", km = "km", identity = "identity", log = "log")
statistics <- function(formula, ties) {
  fit <- coxph(formula, d, ties = ties)
  lapply(transforms, function(transform) unname(cox.zph(fit, transform)$table[, "chisq"]))
}
results <- list(
  plain = statistics(Surv(time, event == 1) ~ x + z + third, "efron"),
  entry = statistics(Surv(entry, time, event == 1) ~ x + z + third + strata(stratum), "breslow")
)
writeLines(jsonlite::toJSON(results, digits = NA), "zph.json")
