# Rscript make_lasso.R, with Debian's r-cran-glmnet and r-cran-jsonlite. It reads aged.csv.
library(survival)
library(glmnet)
d <- read.csv("aged.csv")
sampled <- d$subcohort == 1 | d$event == 1
d$weight <- 1 / ave(sampled, d$event, d$stratum)
d <- d[sampled, ]
# Seventy markers that share a part, and that Python can make again.
markers <- sapply(1:70, function(j) sin(d$id^2 * j) + 0.3 * d$marker * cos(j))
x <- cbind(smoker = d$smoker, marker = d$marker, markers)
size <- sum(d$weight)
spread <- sqrt(diag(cov.wt(x, d$weight, method = "ML")$cov) * size / (size - 1))
standardized <- scale(x, colSums(x * d$weight) / size, spread)
y <- stratifySurv(Surv(d$entry, d$time, d$event), d$exposed + 1)
penalizers <- c(0.05, 0.02, 0.01, 0.005)
# glmnet rescales the penalty factors so that their mean is 1.
factors <- c(0, rep(1, ncol(x) - 1))
glmnet.control(epsnr = 1e-12, mxitnr = 1000)
path <- function(alpha) {
  fit <- glmnet(standardized, y, "cox", d$weight, alpha = alpha, standardize = FALSE,
    lambda = penalizers * mean(factors), penalty.factor = factors, thresh = 1e-14)
  unname(t(as.matrix(fit$beta) / spread))
}
results <- list(penalizers = penalizers, lasso = path(1), half = path(0.5))
writeLines(jsonlite::toJSON(results, digits = 6), "lasso.json")
