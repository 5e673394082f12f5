# The residuals of Poisson models, for split records and for a table.
source("tests/reference/common.R")
library(survival)
all_kinds <- function(fit) {
  kinds <- c(martingale = "response", pearson = "pearson", deviance = "deviance")
  lapply(kinds, function(kind) unname(residuals(fit, kind)))
}
tight <- glm.control(epsilon = 1e-14)
records <- survSplit(Surv(time, status == 2) ~ age + sex, bundled_data("lung")[1:40, ], cut = 1:3 * 300)
cells <- data.frame(
  dose = c(0, 1, 3), sex = rep(1:2, each = 3), events = c(4, 9, 21, 0, 7, 8), years = c(90, 75, 60, 40, 85, 30)
)
write_answers("residuals", digits = 9, dataframe = "columns", list(
  records = all_kinds(
    glm(event ~ tstart + age + factor(sex), poisson, records, offset = log(time - tstart), control = tight)
  ),
  cells = cells,
  table = all_kinds(glm(events ~ dose + factor(sex), poisson, cells, offset = log(years), control = tight))
))
