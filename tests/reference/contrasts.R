# Contrasts of curves, and standard errors by cluster, from survfit's influence values. The random
# studies are those of nonparametric.json; weights and clusters are made as in the tests.
source("tests/reference/common.R")
library(survival)

states <- c("Well", "Ill", "Dead", "Gone")
times <- c(1.5, 2.55, 4.05)
clusters <- 0:11

# A step function's values at the times, or the areas under it; `values` has a column for each step.
read_off <- function(values, steps, area) {
  if (!area) return(values[, findInterval(times, steps), drop = FALSE])
  values %*% sapply(times, function(t) diff(pmin(c(steps, Inf), t)))
}

# The estimate in the first row, and then each cluster's influence on it.
by_cluster <- function(estimate, influence, ids, steps, area = FALSE) {
  stopifnot(ncol(influence) == length(steps), length(estimate) == length(steps))
  read_off(rbind(estimate, outer(clusters, ids %% 12, "==") %*% influence), steps, area)
}

compare <- function(each) {
  a <- each[[2]][1, ]; b <- each[[1]][1, ]; ua <- each[[2]][-1, ]; ub <- each[[1]][-1, ]
  se <- function(u) sqrt(colSums(u^2))
  list(estimate = c(b, a, a - b, a / b),
       se = c(se(ub), se(ua), se(ua - ub), se(t(t(ua) / b - t(ub) * a / b^2))))
}

study <- function(d) {
  d <- transform(d, dead = to %in% c("Dead", "Gone"), centre = id %% 12, fixed = 0.3 + (id %% 7) / 3)
  d$w <- d$fixed + (floor(d$t0) %% 3) / 2
  d <- d[order(d$id, d$t0), ]
  groups <- split(d, d$g)[1:2]
  one <- function(value, influence) compare(lapply(groups, function(g) {
    fit <- survfit(Surv(t0, t1, dead) ~ 1, g, weights = w, id = id, robust = TRUE,
                   influence = TRUE, conf.type = "none")
    by_cluster(fit[[value]], fit[[influence]], unique(g$id), fit$time)
  }))
  # survfit's multi-state influence is right only with one weight for each person.
  several <- function(state, area) compare(lapply(groups, function(g) {
    fit <- survfit(Surv(t0, t1, factor(to, c("none", states))) ~ 1, g, weights = fixed, id = id,
                   istate = factor(from, states), influence = TRUE, conf.type = "none")
    k <- match(state, fit$states)
    influence <- fit$influence.pstate[, , k] * g$fixed[!duplicated(g$id)]
    if (ncol(influence) == length(fit$time)) influence <- cbind(0, influence)
    by_cluster(c(fit$p0[k], fit$pstate[, k]), influence, unique(g$id), c(0, fit$time), area)
  }))
  own <- survfit(Surv(t0, t1, dead) ~ g, d, weights = w, id = id, cluster = centre, robust = TRUE)
  test <- coxph(Surv(t0, t1, dead) ~ factor(g), d, weights = w, cluster = centre, ties = "breslow",
                iter.max = 0)
  list(survival = one("surv", "influence.surv"), rate = one("cumhaz", "influence.chaz"),
       survfit_se = summary(own, times = times)$std.err, logrank = test$rscore[1],
       ill = several("Ill", FALSE), time_ill = several("Ill", TRUE))
}

random <- jsonlite::read_json("tests/reference/nonparametric.json", simplifyVector = TRUE)
answers <- lapply(random[c("plain", "late")], function(one) study(as.data.frame(one$records)))
write_answers("contrasts", c(list(times = times), answers))
