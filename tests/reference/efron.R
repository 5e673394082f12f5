# Fine-Gray with Efron's ties: progression in mgus2, with times in whole years.
library(survival)
source("tests/reference/common.R")

d <- bundled_data("mgus2")
d$years <- ceiling(d$ptime / 12)
d$end <- factor(ifelse(d$pstat == 1, 1, 2 * d$death), 0:2)

answers <- function(d) {
  long <- finegray(Surv(years, end) ~ age + sex + id, d, etype = "1")
  fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex, long, weights = fgwt, cluster = id,
               model = TRUE, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
  curve <- summary(survfit(fit, data.frame(age = 70, sex = "F")), times = c(2, 10))
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), risk = 1 - curve$surv)
}

# Without censoring the weights are known, so the standard errors must agree too.
write_answers("efron", list(all = answers(d), uncensored = answers(d[d$end != 0, ])))
