# Weighted curves and tests, and quantiles, from survival. The random studies are those of
# nonparametric.json; the weights are made of the id and the entry time, as in the tests.
source("tests/reference/common.R")
library(survival)

weigh <- function(d) transform(d, w = 0.3 + (id %% 7) / 3 + (floor(t0) %% 3) / 2)

weighted <- function(d, states, times) {
  d <- weigh(d)
  d$dead <- d$to %in% c("Dead", "Gone")
  one <- survfit(Surv(t0, t1, dead) ~ 1, d, weights = w, id = id, robust = TRUE)
  occupancy <- function(weight, what = "pstate") {
    d$w <- weight
    fit <- survfit(Surv(t0, t1, factor(to, c("none", states))) ~ 1, d, weights = w, id = id,
                   istate = factor(from, states), conf.type = "none")
    c(fit[[what]][findInterval(times, fit$time), match(states, fit$states)])
  }
  # Where a person's weight changes, or people start in several states, survfit's weighted
  # multi-state error is not the derivative of its own estimate. So take that derivative, and
  # survfit's error only with one weight for each person and one starting state.
  slopes <- sapply(unique(d$id), function(person) {
    step <- 1e-4 * (d$id == person)
    (occupancy(d$w * (1 + step)) - occupancy(d$w * (1 - step))) / 2e-4
  })
  score <- function(formula) {
    coxph(formula, d, weights = w, cluster = id, ties = "breslow", iter.max = 0)$rscore[1]
  }
  one_start <- all(d$from[d$t0 == 0] == "Well")
  i <- findInterval(times, one$time)
  list(times = times, survival = one$surv[i], survival_se = summary(one, times = times)$std.err,
       rate = one$cumhaz[i], rate_se = one$std.chaz[i],
       occupancy = occupancy(d$w), occupancy_se = sqrt(rowSums(slopes^2)),
       fixed_se = if (one_start) occupancy(0.3 + (d$id %% 7) / 3, "std.err") else NA,
       logrank = score(Surv(t0, t1, dead) ~ factor(g)),
       stratified = score(Surv(t0, t1, dead) ~ factor(g) + strata(id %% 2)))
}

shares <- c(0.1, 0.25, 0.5, 0.75, 0.9)
percentiles <- function(d) {
  d <- weigh(transform(d, id = seq_len(nrow(d))))
  read <- function(fit) lapply(quantile(fit, shares), function(v) c(t(v)))
  list(plain = read(survfit(Surv(t0, t1, event) ~ g, d, conf.type = "log-log")),
       reverse = read(survfit(Surv(t0, t1, !event) ~ g, d, conf.type = "log-log")),
       weighted = read(survfit(Surv(t0, t1, event) ~ g, d, weights = w, id = id, robust = TRUE,
                               conf.type = "log-log")))
}

answers <- list(survival = as.character(packageVersion("survival")), shares = shares)
random <- jsonlite::read_json("tests/reference/nonparametric.json", simplifyVector = TRUE)
for (name in c("plain", "late", "mixed", "late_and_mixed")) {
  d <- as.data.frame(random[[name]]$records)
  answers$curves[[name]] <- weighted(d, c("Well", "Ill", "Dead", "Gone"), c(1.5, 2.55, 4.05))
}
pbc3 <- reference_data("pbc3")
answers$curves$pbc3 <- weighted(
  with(pbc3, data.frame(id, t0 = 0, t1 = days, from = "Well", g = tment,
                        to = c("none", "Gone", "Dead")[status + 1])),
  c("Well", "Gone", "Dead"), c(500, 1000, 1500))

cohorts <- list(
  pbc3 = with(pbc3, data.frame(t0 = 0, t1 = days, event = status > 0, g = tment)),
  bmt = with(reference_data("bmt"), data.frame(t0 = 0, t1 = timedeath, event = death == 1, g = all)),
  lung = with(lung, data.frame(t0 = 0, t1 = time, event = status == 2, g = sex)))
for (seed in 1:4) {
  set.seed(seed)
  n <- 80
  t0 <- sample(0:3, n, TRUE) * (runif(n) < 0.4) * (seed > 2)
  # The first cohort has no censoring, so its curves are flat at the shares asked for.
  d <- data.frame(t0, t1 = t0 + ceiling(rexp(n, 0.3 / 10^(seed == 1))),
                  event = runif(n) < 0.7 | seed == 1, g = 1:2)
  cohorts[[paste0("random", seed)]] <- d
  answers$records[[paste0("random", seed)]] <- lapply(d, as.numeric)
}
answers$quantiles <- lapply(cohorts, percentiles)
write_answers("weighted_curves", answers)
