# One job in R's survey: Rscript survey.R ROWS.csv KIND Y OTHERS...
# Prints the seconds taken, and the sum of the standard errors.
suppressMessages(library(survey))
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
kind <- given[2]
y <- given[3]
others <- given[-(1:3)]

start <- proc.time()[["elapsed"]]
design <- if ("rep1" %in% names(rows)) {
  svrepdesign(
    data = rows, weights = ~weight, repweights = "rep[0-9]+", type = "other",
    scale = 4 / 80, rscales = 1, combined.weights = TRUE
  )
} else {
  svydesign(ids = ~psu, strata = ~stratum, weights = ~weight, data = rows, nest = TRUE)
}
found <- switch(kind,
  mean = svyby(reformulate(y), reformulate(others), design, svymean),
  median = svyby(reformulate(y), reformulate(others), design, svyquantile, quantiles = 0.5),
  cox = svycoxph(reformulate(others[-1], sprintf("Surv(%s, %s)", y, others[1])), design),
  table = {
    svychisq(reformulate(c(y, others)), design)
    svymean(reformulate(sprintf("interaction(%s, %s)", y, others)), design)
  },
  svyglm(
    reformulate(others, y), design,
    family = if (kind == "binomial") quasibinomial() else gaussian()
  )
)
cat(proc.time()[["elapsed"]] - start, format(sum(SE(found)), digits = 15), "\n")
