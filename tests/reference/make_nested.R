# Rscript make_nested.R, with Debian's r-cran-survival and r-cran-jsonlite.
library(survival)
set.seed(2)
d <- read.csv("competing.csv")
draw <- function(level, each) {
  do.call(rbind, lapply(which(d$event == 1), function(case) {
    at_risk <- which(d$entry < d$time[case] & d$time >= d$time[case])
    do.call(rbind, lapply(split(at_risk, level[at_risk]), function(pool) {
      others <- setdiff(pool, case)
      drawn <- others[sample(length(others), min(each - case %in% pool, length(others)))]
      rows <- c(intersect(case, pool), drawn)
      data.frame(row = rows - 1, set = case, case = (rows == case) * 1, at_risk = length(pool),
                 w = length(pool) / length(rows))
    }))
  }))
}
results <- lapply(list(simple = draw(0 * d$x, 3), counter = draw(d$stratum, 2)), function(sets) {
  sets[c("x", "z")] <- d[sets$row + 1, c("x", "z")]
  fit <- clogit(case ~ x + z + offset(log(w)) + strata(set), sets, control = coxph.control(1e-11))
  robust <- clogit(case ~ x + z + offset(log(w)) + strata(set) + cluster(set), sets, method = "efron")
  list(sets = as.list(sets[1:4]), coef = coef(fit), se = sqrt(diag(fit$var)), robust = sqrt(diag(robust$var)))
})
writeLines(jsonlite::toJSON(results, digits = NA), "nested.json")
