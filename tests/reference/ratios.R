# Exact and Mantel-Haenszel rate ratios, and rates under sampling weights.
source("tests/reference/common.R")
suppressMessages(library(survey))
counts <- expand.grid(a = c(0, 3, 41), b = c(0, 1, 28))[-1, ]
exact <- mapply(function(a, b) poisson.test(c(a, b), c(2801, 1902), conf.level = 0.9)$conf.int, counts$a, counts$b)
lung <- survival::lung
lung$w <- 1 + lung$age %% 7 / 2
lung$dead <- lung$status - 1
rates <- svyby(~dead, ~sex, svydesign(~1, weights = ~w, data = lung), svyratio, denominator = ~time)
# Weights that go with the risk, so that the counts before and after 300 days covary.
lung$v <- 1 + 4 * lung$dead * (lung$time < 400)
for (s in 1:2) for (b in 1:2) {
  own <- lung$sex == s
  lung[[paste0("d", s, b)]] <- own * lung$dead * ((lung$time > 300) == (b == 2))
  lung[[paste0("y", s, b)]] <- own * (if (b == 1) pmin(lung$time, 300) else pmax(lung$time - 300, 0))
}
totals <- svytotal(~d11 + d12 + d21 + d22 + y11 + y12 + y21 + y22, svydesign(~1, weights = ~v, data = lung))
h <- with(as.list(coef(totals)), c(y11 * y21 / (y11 + y21), y12 * y22 / (y12 + y22)))
banded <- svycontrast(totals, list(
  quote((d11 / y11 + 2 * d12 / y12) / 3), quote((d21 / y21 + 2 * d22 / y22) / 3),
  bquote((.(h[1]) * d21 / y21 + .(h[2]) * d22 / y22) / (.(h[1]) * d11 / y11 + .(h[2]) * d12 / y12))
))
write_answers("ratios", digits = 14, na = "string", dataframe = "columns", list(
  counts = counts, lower = exact[1, ], upper = exact[2, ],
  rate = unname(coef(rates)), se = unname(SE(rates)),
  banded = unname(coef(banded)), banded_se = unname(SE(banded))
))
