# A normal frailty in small groups, by lme4's adaptive Gauss-Hermite quadrature.
suppressMessages(library(lme4))
source("tests/reference/common.R")

spells <- subset(bundled_data("bladder1"), stop > start)
spells$event <- as.numeric(spells$status == 1)
fit <- glmer(
  event ~ treatment + number + offset(log(stop - start)) + (1 | id), spells, poisson, nAGQ = 25,
  control = glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
)
joint <- solve(fit@optinfo$derivs$Hessian / 2)
write_answers("frailties", list(
  coef = unname(fixef(fit)), se = sqrt(diag(joint))[-1], spread = unname(getME(fit, "theta")),
  spread_se = sqrt(joint[1, 1])
))
