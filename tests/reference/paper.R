# Pooling by mitools and mice (whose D1 needs mitml), and standardised differences by MatchIt.
source("tests/reference/common.R")
suppressMessages({library(survival); library(mice); library(mitools); library(MatchIt); library(mitml)})

lung <- bundled_data("lung")
d <- with(lung, data.frame(time, died = status - 1, age, sex, meal = meal.cal, loss = wt.loss))
imputed <- mice(d, m = 5, seed = 1, printFlag = FALSE)
sets <- complete(imputed, "all")
answers <- list(imputed = lapply(imputed$imp[c("meal", "loss")], function(x) unname(t(as.matrix(x)))))

models <- list(
  cox = function(x) coxph(Surv(time, died) ~ factor(sex) + age + meal + loss, x),
  poisson = function(x) glm(died ~ factor(sex) + age + meal + loss + offset(log(time)), poisson, x,
                            control = list(epsilon = 1e-14))
)
for (name in names(models)) {
  fits <- lapply(sets, models[[name]])
  own <- MIcombine(fits)
  small <- summary(pool(as.mira(fits), dfcom = 40), conf.int = TRUE)
  answers[[name]] <- list(
    coef = unname(coef(own)), vcov = unname(vcov(own)), df = unname(own$df), missing = unname(own$missinfo),
    mice = list(df = small$df, p = small$p.value, lower = small[["2.5 %"]])
  )
}
fits <- lapply(sets, models$poisson)
less <- lapply(sets, function(x) glm(died ~ factor(sex) + age + offset(log(time)), poisson, x))
test <- function(result) unname(result[1, 1:4])
answers$d1 <- list(
  large = test(testModels(fits, less)$test),
  three = test(testModels(fits[1:3], less[1:3])$test),
  small = test(D1(as.mira(fits), as.mira(less), dfcom = 40)$result)
)

new <- data.frame(sex = 2, age = 60, meal = 500, loss = 20)
curves <- sapply(sets, function(x) {
  fit <- coxph(Surv(time, died) ~ factor(sex) + age + meal + loss, x, model = TRUE)
  with(summary(survfit(fit, new), times = 365), c(log(-log(surv)), (std.err / surv / log(surv))^2))
})
own <- MIcombine(as.list(curves[1, ]), as.list(curves[2, ]))
answers$survival <- exp(-exp(c(coef(own) + c(0, 1, -1) * qt(0.975, own$df) * sqrt(c(vcov(own))))))

people <- transform(lung[!is.na(lung$ph.ecog), ], woman = sex - 1, old = as.numeric(age > 65), ecog = factor(ph.ecog))
matched <- matchit(woman ~ age + old + ecog, people, method = NULL, estimand = "ATE")
answers$smd <- unname(summary(matched)$sum.all[-1, "Std. Mean Diff."])
matched <- matchit(woman ~ age + old + ecog, people, method = "subclass", subclass = 3, estimand = "ATE")
answers$weights <- unname(matched$weights)
answers$weighted_smd <- unname(summary(matched)$sum.across[-1, "Std. Mean Diff."])
write_answers("paper", answers)
