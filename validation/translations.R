# For translations.py: evaluates each line of its input, and prints a line of figures for it.
suppressMessages({
  library(survey)
  library(mitools)
})
s <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
d <- svydesign(~u, strata = ~h, weights = ~w, nest = TRUE, data = s)
fit <- svyglm(event ~ x + g, d, family = quasibinomial())

figures <- function(result) {
  if (inherits(result, c("survey.design", "svyrep.design"))) result <- svymean(~y, result)
  if (inherits(result, "htest")) return(result$p.value)
  if (inherits(result, c("regTermTest", "regTermTestLRT"))) return(result$p)
  if (!is.object(result) || is.table(result)) return(result)
  errors <- if (inherits(result, "svyby")) unlist(SE(result)) else SE(result)
  c(coef(result), errors)
}

for (line in readLines("stdin")) {
  options(survey.lonely.psu = "fail")
  found <- tryCatch(
    {
      capture.output(values <- suppressWarnings(figures(eval(parse(text = line)))))
      as.numeric(values)
    },
    error = function(reason) {
      message(line, ": ", conditionMessage(reason))
      NaN
    }
  )
  cat(format(found, digits = 12), "\n")
}
