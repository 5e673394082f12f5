# Crude probabilities of death after colon cancer in Finland (relsurv).
source("tests/reference/common.R")
suppressMessages({library(survival); library(relsurv)})

# Calendar time is given in years, so that no convention for dates comes between the programs.
YEAR <- 365.241
colon <- reference_data("finland_colon"); popmort <- reference_data("finland_popmort")
daily <- -log(tapply(popmort$prob, popmort[c("age", "year", "sex")], sum)) / YEAR
edges <- lapply(dimnames(daily), as.numeric)
attributes(daily) <- c(attributes(daily), list(dimid = c("age", "year", "sex"), type = c(2, 2, 1),
  cutpoints = list(edges$age * YEAR, (edges$year - 1970) * YEAR, NULL), class = "ratetable"))
d <- with(subset(colon, localised == 1), data.frame(days, dead, age = age * YEAR,
  year = as.numeric(as.Date(dx)), sex = as.character(sex)))
at <- c(365, 1826, 3652)
answers <- list(days = at)
for (own in c("1", "2")) {
  fit <- cmp.rel(Surv(days, dead) ~ 1, subset(d, sex == own), ratetable = daily, add.times = at,
                 tau = 3700, rmap = list(age = age, year = year, sex = sex))
  answers$by_sex[[own]] <- lapply(list(Excess = fit[[1]], Expected = fit[[2]]), function(x) {
    k <- match(at, round(x$time, 6))
    list(estimate = x$est[k], se = sqrt(x$var[k]))
  })
}
write_answers("crude", answers)
