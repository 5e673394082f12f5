# Additive rates by Epi's poisreg, and excess relative risks by gnm.
source("tests/reference/common.R")
library(Epi)
library(gnm)

tight <- list(epsilon = 1e-15, maxit = 500)
excess <- function(dose) list(
  predictors = list(slope = 1), variables = list(substitute(dose)),
  term = function(p, v) sprintf("log(1 + %s * %s)", p, v)
)
modified <- function(dose, by) list(
  predictors = list(slope = 1, modifier = 1), variables = list(substitute(dose), substitute(by)),
  term = function(p, v) sprintf("log(1 + %s * %s * exp(%s * %s))", p[1], v[1], p[2], v[2])
)
class(excess) <- class(modified) <- "nonlin"

# The standard errors that R prints are from the expected information, so these are numerical.
# The limits of the fifth coefficient are where a `refit`, with it held, has lost 3.84 in deviance.
answer <- function(fit, rows, rate, refit) {
  loglik <- function(b) sum(rows$d * log(rate(b)) - rows$time * rate(b))
  b <- unname(coef(fit))
  se <- sqrt(diag(solve(-optimHess(b, loglik, control = list(ndeps = 1e-4 * pmax(abs(b), 1e-2))))))
  lost <- function(value) deviance(refit(value)) - deviance(refit(b[5])) - qchisq(0.95, 1)
  ends <- list(c(max(b[5] - 2.5 * se[5], b[5] / 20), b[5]), b[5] + c(0, 6 * se[5]))
  limits <- sapply(ends, function(around) uniroot(lost, around, tol = 1e-12)$root)
  list(coef = b, se = se, limits = limits, loglik = loglik(b))
}

# The rows have the events `d`, `time`, four levels of `band`, a `dose`, and a modifier `by`.
analyse <- function(rows) {
  start <- rep(sum(rows$d) / sum(rows$time), 4)
  identity <- poisreg(link = "identity")
  additive <- glm(cbind(d, time) ~ 0 + band + dose, identity, rows, start = c(start, 0), control = tight)
  added <- function(value) suppressWarnings(glm(
    cbind(d, time) ~ 0 + band + offset(value * dose), identity, rows, start = start / 2, control = tight
  ))
  by_gnm <- function(formula, more) do.call("gnm", list(
    formula, family = poisson, data = rows, start = c(log(start), more), tolerance = 1e-8,
    iterMax = 2000, verbose = FALSE
  ))
  linear <- by_gnm(d ~ 0 + band + excess(dose) + offset(log(time)), 0.1)
  both <- by_gnm(d ~ 0 + band + modified(dose, by) + offset(log(time)), c(coef(linear)[5], 0))
  ratio <- function(slope, modifier) 1 + slope * rows$dose * exp(modifier * rows$by)
  held <- function(slope, modifier = 0) glm(
    d ~ 0 + band + offset(log(time * ratio(slope, modifier))), poisson, rows, control = tight
  )
  best <- function(slope) {
    held(slope, optimize(function(m) deviance(held(slope, m)), c(-0.2, 0.2), tol = 1e-9)$minimum)
  }
  list(
    additive = answer(additive, rows, function(b) b[rows$band] + b[5] * rows$dose, added),
    linear = answer(linear, rows, function(b) exp(b[rows$band]) * ratio(b[5], 0), held),
    modified = answer(both, rows, function(b) exp(b[rows$band]) * ratio(b[5], b[6]), best),
    confint = unname(confint(profile(linear, 5, maxsteps = 100, stepsize = coef(linear)[5] / 50)))
  )
}

in_bands <- function(lexis, breaks) {
  pieces <- splitLexis(lexis, breaks, "age")
  transform(as.data.frame(pieces), band = factor(timeBand(pieces, "age", "left")), d = lex.Xst, time = lex.dur)
}

# Lung cancer in the Welsh nickel refiners (Breslow and Day 1987), as a table.
data(nickel)
workers <- Lexis(
  entry = list(age = agein), exit = list(age = ageout), exit.status = 1 * (icd %in% c(162, 163)),
  data = nickel, notes = FALSE
)
pieces <- in_bands(workers, c(0, 50, 60, 70, 120))
pieces$dose <- c(0, 2, 6, 12)[findInterval(pieces$exposure, c(0, 0.5, 4.5, 8.5))]
pieces$by <- c(-5, 5)[1 + (pieces$age1st >= 25)]
cells <- aggregate(cbind(d, time) ~ band + dose + by, pieces, sum)

# Deaths in the Mayo Clinic's cohort, by the shortfall in haemoglobin.
mgus <- subset(bundled_data("mgus2"), !is.na(hgb))
patients <- Lexis(
  entry = list(age = mgus$age), duration = mgus$futime / 12, exit.status = mgus$death,
  data = data.frame(dose = pmax(14 - mgus$hgb, 0), by = mgus$dxyr - 1985), notes = FALSE
)

write_answers("additive", list(
  cells = transform(cells, band = as.integer(band)),
  nickel = analyse(cells),
  mgus2 = analyse(in_bands(patients, c(0, 65, 75, 85, 120)))
), dataframe = "columns")
