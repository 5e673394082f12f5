# Onset seen at visits: msm for constant and banded rates, and survreg for a Weibull rate.
source("tests/reference/common.R")
library(msm)
library(survival)
set.seed(31)

n <- 200
x <- round(rnorm(n), 2)
entry <- round(runif(n, 0, 3), 2)
onset <- entry + rexp(n, 0.15 * exp(0.4 * x))
death <- entry + rexp(n, 0.06)
onset[death < onset] <- Inf
death <- ifelse(is.finite(onset), onset + rexp(n, 0.25 * exp(0.3 * x)), death)
end <- entry + runif(n, 6, 10)
d <- data.frame(x, entry, exit = round(pmin(death, end), 2) + 0.005, dead = 1 * (death < end), well = NA, ill = NA)
panel <- NULL
for (i in 1:n) {
  visits <- round(entry[i] + cumsum(runif(10, 1, 3)), 2)
  visits <- visits[visits < d$exit[i]]
  ill <- visits >= onset[i]
  if (any(!ill)) d$well[i] <- max(visits[!ill])
  if (any(ill)) d$ill[i] <- min(visits[ill])
  last <- if (d$dead[i]) 3 else if (any(ill)) 2 else 99
  panel <- rbind(panel, data.frame(id = i, x = x[i], t = c(entry[i], visits, d$exit[i]), state = c(1, 1 + ill, last)))
}

q <- rbind(c(0, 0.15, 0.06), c(0, 0, 0.25), 0)
from_msm <- function(...) {
  fit <- msm(state ~ t, id, panel, qmatrix = q, deathexact = 3, censor = 99, censor.states = 1:2, center = FALSE,
             control = list(reltol = 1e-15, maxit = 1000, ndeps = rep(1e-4, 6)), ...)
  list(fit = fit, answers = list(coef = fit$estimates, vcov = fit$covmat, llf = -fit$minus2loglik / 2))
}
constant <- from_msm(covariates = ~x)
banded <- from_msm(pci = 5.001)
occupancy <- pmatrix.msm(constant$fit, 5, covariates = list(x = 1))[1, ]

# One transition, with every fifth onset exact. log rate = log(shape) + (shape - 1) log t - shape (mu + b x).
w <- data.frame(x = x, well = NA, ill = NA)
time <- round(rweibull(n, 0.7, 6 * exp(-0.5 * x)), 3) + 0.001
for (i in 1:n) {
  visits <- round(cumsum(runif(4, 1, 3)), 2)
  if (any(visits < time[i])) w$well[i] <- max(visits[visits < time[i]])
  if (any(visits >= time[i])) w$ill[i] <- min(visits[visits >= time[i]])
  if (i %% 5 == 0 && !is.na(w$ill[i])) w$well[i] <- w$ill[i] <- time[i]
}
fit <- survreg(Surv(well, ill, type = "interval2") ~ x, w, control = survreg.control(rel.tolerance = 1e-13))
shape <- 1 / fit$scale
b <- unname(coef(fit))
slopes <- rbind(c(-shape, 0, shape * b[1] - 1), c(0, 0, -shape), c(0, -shape, shape * b[2]))
weibull <- list(coef = c(log(shape) - shape * b[1], shape - 1, -shape * b[2]),
                vcov = slopes %*% vcov(fit) %*% t(slopes), llf = fit$loglik[2])

write_answers("visits", list(persons = as.list(d), constant = constant$answers, banded = banded$answers,
                             occupancy = unname(occupancy), onsets = as.list(w), weibull = weibull))
