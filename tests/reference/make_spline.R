# Rscript make_spline.R, with Debian's r-cran-rms and r-cran-jsonlite.
x <- read.csv("competing.csv")$x
basis <- rms::rcs(x, 5)
results <- list(knots = attr(basis, "parms"), basis = unclass(basis)[1:40, ])
writeLines(jsonlite::toJSON(results, digits = NA), "spline.json")
