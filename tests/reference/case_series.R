# Case series and a time-stratified case-crossover analysis, by gnm with eliminate=.
source("tests/reference/common.R")
library(gnm)
library(sandwich)
library(splines)

answer <- function(fit) {
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit))
}

# Counts the days of observation one by one. `window` gives a case's level on each day, and a band
# of age begins on the day after each of `ages`.
counted <- function(cases, event, window, ages) {
  rows <- do.call(rbind, lapply(split(cases, cases$case), function(own) {
    day <- own$sta[1]:own$end[1]
    key <- 100 * window(day, own[1, ]) + findInterval(day - 1, ages)
    sums <- rowsum(cbind(days = 1, events = tabulate(match(own[[event]], day), length(day))), key)
    key <- as.numeric(rownames(sums))
    data.frame(case = own$case[1], risk = key %/% 100, age = key %% 100, sums)
  }))
  transform(rows, case = factor(case), risk = factor(risk), age = factor(age))
}

series <- function(rows, formula = events ~ risk + age) {
  gnm(formula, offset = log(days), eliminate = case, family = poisson, data = rows, tolerance = 1e-11)
}

am <- counted(reference_data("am"), "am", function(day, own) (day - own$mmr) %in% 15:35, 547)

cases <- reference_data("itp")
after_mmr <- function(day, own) findInterval(day - own$mmr, c(0, 15, 29, 43)) %% 4
itp <- counted(cases, "itp", after_mmr, c(426, 487, 548, 609, 670))
itp$exposed <- as.numeric(itp$risk != 0)
itp$sex <- cases$sex[match(itp$case, cases$case)]
as_glm <- glm(
  events ~ risk + age + case + offset(log(days)), family = poisson, data = itp, epsilon = 1e-13
)
by_case <- vcovCL(as_glm, cluster = itp$case, type = "HC0", cadjust = FALSE)

on_drug <- function(day, own) {
  ifelse(day < own$ad | day > own$endad, 0, findInterval(day - own$ad, c(0, 15, 43)))
}
hip <- counted(reference_data("hip"), "frac", on_drug, seq(25000, 33000, 1000))

chicago <- reference_data("chicago")
chicago$stratum <- factor(format(as.Date(chicago$date), "%Y %m %u"))
deaths <- death ~ I(o3 / 10) + ns(temp, knots = c(0, 15), Boundary.knots = c(-10, 25))
crossover <- gnm(deaths, eliminate = stratum, family = poisson, data = chicago, tolerance = 1e-11)
in_full <- glm(update(deaths, ~ . + stratum), family = poisson, data = chicago, epsilon = 1e-13)
by_stratum <- vcovCL(in_full, cluster = chicago$stratum, type = "HC0", cadjust = FALSE)

write_answers("case_series", list(
  am = answer(series(am)),
  itp = answer(series(itp)),
  itp_without_windows = answer(series(itp, events ~ age)),
  itp_by_sex = answer(series(itp, events ~ exposed + I(exposed * (sex == 2)) + age)),
  itp_sandwich = unname(sqrt(diag(by_case))[2:9]),
  hip = answer(series(hip)),
  chicago = answer(crossover),
  chicago_sandwich = unname(sqrt(diag(by_stratum))[2:5])
))
