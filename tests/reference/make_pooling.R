# Rscript make_pooling.R, with Debian's r-cran-survival, r-cran-mice and r-cran-jsonlite.
library(survival)
library(mice)
d <- read.csv("competing.csv")
d$event <- (d$event == 1) * 1
d$x[seq(1, nrow(d), 3)] <- NA
fits <- with(mice(d, m = 5, seed = 1, printFlag = FALSE), coxph(Surv(time, event) ~ x + z))
pooled <- pool(fits)$pooled
results <- c(
  list(each = lapply(fits$analyses, coef), covariances = lapply(fits$analyses, vcov)),
  list(events = sum(d$event)), pooled[c("estimate", "t", "dfcom", "df", "fmi")]
)
writeLines(jsonlite::toJSON(results, digits = NA), "pooling.json")
