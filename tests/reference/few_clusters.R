# Bell and McCaffrey's errors and degrees of freedom for a Poisson model of the lung data, by
# institution. They are those of the linear model for its Pearson residuals.
source("tests/reference/common.R")
suppressMessages({library(survival); library(clubSandwich)})
lung <- subset(transform(bundled_data("lung"), dead = status - 1), !is.na(inst))
pieces <- survSplit(Surv(time, dead) ~ ., lung, cut = 300, start = "tfe")
fit <- glm(dead ~ 0 + factor(tfe) + age + sex + I(1 * (inst < 7)) + offset(log(time - tfe)),
           poisson, pieces, control = list(epsilon = 1e-14))
x <- model.matrix(fit) * sqrt(fitted(fit))
linear <- lm(drop(x %*% coef(fit)) + residuals(fit, "pearson") ~ 0 + x)
covariance <- vcovCR(linear, pieces$inst, "CR2")
tests <- coef_test(linear, covariance, test = "Satterthwaite")
limits <- conf_int(linear, covariance)
joint <- Wald_test(linear, constrain_zero(3:5), covariance, test = "HTZ")
write_answers("few_clusters", list(
  se = tests$SE, df = tests$df_Satt, pvalue = tests$p_Satt, lower = limits$CI_L, upper = limits$CI_U,
  joint = joint$p_val, plain = unname(sqrt(diag(vcovCR(linear, pieces$inst, "CR0"))))
))
