# Offsets, concordance and case-cohort fits, from glm and survival.
library(survival)
source("tests/reference/common.R")
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 50)
estimates <- function(fit) list(coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))))

# Whole-number times with ties, and late entry.
set.seed(17)
n <- 300
d <- data.frame(id = 1:n, x = round(rnorm(n), 1), z = rbinom(n, 1, 0.4), o = round(rnorm(n, 2, 0.6), 1),
                g = sample(3, n, TRUE), home = sample(60, n, TRUE), w = sample(c(1, 2, 5), n, TRUE),
                t0 = sample(0:6, n, TRUE) * rbinom(n, 1, 0.5), sub = rbinom(n, 1, 0.35))
death <- ceiling(rexp(n, exp(0.5 * d$x - 0.4 * d$z + d$o) / 220))
limit <- sample(20, n, TRUE)
d$t1 <- d$t0 + pmin(death, limit)
d$event <- as.integer(death <= limit)
pieces <- survSplit(Surv(t0, t1, event) ~ ., d, cut = 1:30)
new <- data.frame(x = 0.5, z = 1, o = 2.5)

rates <- glm(event ~ x + z + offset(o) + offset(log(t1 - t0)), poisson, d, epsilon = 1e-14)
rate <- predict(rates, cbind(new, t0 = 0, t1 = 1), type = "response", se.fit = TRUE)
cox <- coxph(Surv(t0, t1, event) ~ x + z + offset(o), d, ties = "efron", control = tight)
curve <- summary(survfit(cox, new), times = c(5, 12))
offsets <- list(
  poisson = c(estimates(rates), deviance = deviance(rates), rate = list(unname(c(rate$fit, rate$se.fit)))),
  poisson_in_time = estimates(glm(event ~ x + offset(0.05 * z * t0), poisson, pieces, epsilon = 1e-14)),
  cox = c(estimates(cox), list(
    loglik = cox$loglik, tests = c(2 * diff(cox$loglik), cox$wald.test, cox$score),
    martingale = unname(residuals(cox)[1:8]), dfbeta = unname(residuals(cox, "dfbeta")[1:8, ]),
    zph = unname(cox.zph(cox, "identity")$table[, "chisq"]),
    survival = curve$surv, survival_se = curve$std.err)),
  cox_weighted = estimates(coxph(Surv(t0, t1, event) ~ x + z + offset(o), d, weights = w, cluster = home,
                                 ties = "breslow", control = tight)),
  cox_in_time = estimates(coxph(Surv(t0, t1, event) ~ x + offset(z * log(t1)), pieces, ties = "breslow",
                                control = tight)),
  clogit = estimates(clogit(event ~ x + z + offset(o) + strata(id %% 20), d, control = tight))
)

agreement <- function(fit) with(concordance(fit), unname(c(concordance, sqrt(var))))
pbc <- reference_data("pbc3")
bmt <- reference_data("bmt")
concordances <- list(
  pbc = agreement(coxph(Surv(days, status > 0) ~ tment + log2(bili), pbc, ties = "breslow")),
  pbc_strata = agreement(coxph(Surv(days, status > 0) ~ tment + log2(bili) + strata(unit), pbc, ties = "breslow")),
  bmt = agreement(coxph(Surv(timedeath, death) ~ bmonly + all + age, bmt, ties = "breslow")),
  bmt_teams = agreement(coxph(Surv(timedeath, death) ~ bmonly + all, bmt, cluster = team, ties = "breslow")),
  late = agreement(coxph(Surv(t0, t1, event) ~ x + z, d, ties = "breslow")),
  strata = agreement(coxph(Surv(t0, t1, event) ~ x + z + strata(g), d, ties = "breslow")),
  offset = agreement(coxph(Surv(t0, t1, event) ~ x + z + offset(o), d, ties = "breslow")),
  weights = agreement(coxph(Surv(t0, t1, event) ~ x + z, d, weights = w, ties = "breslow")),
  copies = agreement(coxph(Surv(t0, t1, event) ~ x + z, d[rep(1:n, d$w), ], ties = "breslow")),
  clusters = agreement(coxph(Surv(t0, t1, event) ~ x + z + strata(g), d, weights = w, cluster = home,
                             ties = "breslow")),
  bands = agreement(coxph(Surv(t0, t1, event) ~ z + x + I(x * (t1 > 8)), pieces, cluster = id, ties = "breslow"))
)

lin_ying <- function(formula, data, size) {
  fit <- cch(formula, data, subcoh = ~sub, id = ~id, cohort.size = size, method = "LinYing")
  list(coef = I(unname(fit$coefficients)), covariance = unname(fit$var))
}
sampled <- subset(d, sub == 1 | event == 1)
case_cohorts <- list(
  late = lin_ying(Surv(t0, t1, event) ~ x + z, sampled, n),
  larger = lin_ying(Surv(t1 - t0, event) ~ x + z, sampled, 5000)
)
write_answers("designs", list(
  survival = as.character(packageVersion("survival")), r = R.version.string, random = as.list(d),
  offsets = offsets, concordance = concordances, case_cohort = case_cohorts
))
