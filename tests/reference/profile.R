# Profile-likelihood limits: confint for glm, and coxph with one coefficient held by an offset.
source("tests/reference/common.R")
library(Epi)
library(MASS)
library(survival)

tight <- glm.control(epsilon = 1e-13, maxit = 100)
limits <- function(fit) unname(suppressMessages(confint(profile(fit, del = 0.05, maxsteps = 200))))

# Nasal cancer in the Welsh nickel refiners (Breslow and Day 1987), as a table of 20 cells or fewer.
data(nickel)
workers <- Lexis(entry = list(age = agein), exit = list(age = ageout), exit.status = 1 * (icd == 160), data = nickel, notes = FALSE)
pieces <- splitLexis(workers, c(0, 50, 60, 70, 80, 120), "age")
pieces$band <- timeBand(pieces, "age", "left")
pieces$years <- c(0, 0.5, 4.5, 8.5)[findInterval(pieces$exposure, c(0, 0.5, 4.5, 8.5))]
cells <- aggregate(cbind(events = lex.Xst, time = lex.dur) ~ band + years, pieces, sum)
nasal <- glm(events ~ 0 + factor(band) + factor(years), poisson, cells, offset = log(time), control = tight)

# Unsplit follow-up with age running: the first 150 patients of DMlate.
dm <- subset(reference_data("DMlate")[1:150, ], dox > dodm)
patients <- Lexis(entry = list(age = dodm - dobth), duration = dox - dodm, exit.status = 1 * !is.na(dodth), data = dm, notes = FALSE)
pieces <- splitLexis(patients, c(0, 70, 80, 120), "age")
banded <- glm(lex.Xst ~ 0 + factor(timeBand(pieces, "age", "left")) + sex, poisson, pieces, offset = log(lex.dur), control = tight)

# Lung cancer in months, for many ties.
lung <- subset(bundled_data("lung"), !is.na(ph.ecog))[1:60, ]
lung$months <- ceiling(lung$time / 30)
held <- function(term, rest, ties, around) {
  loglik <- function(b) {
    lung$fixed <- b * lung[[term]]
    formula <- reformulate(c(rest, "offset(fixed)"), "Surv(months, status)")
    tail(coxph(formula, lung, ties = ties, eps = 1e-12, toler.chol = 1e-13)$loglik, 1)
  }
  top <- optimize(loglik, around, maximum = TRUE, tol = 1e-10)
  gap <- function(b) 2 * (top$objective - loglik(b)) - qchisq(0.95, 1)
  sapply(around, function(end) uniroot(gap, sort(c(end, top$maximum)), tol = 1e-12)$root)
}
cox <- sapply(c("efron", "breslow"), simplify = FALSE, function(ties) rbind(
  held("age", c("ph.ecog", "strata(sex)"), ties, c(-0.3, 0.3)),
  held("ph.ecog", c("age", "strata(sex)"), ties, c(-3, 3))
))

write_answers("profile", list(cells = as.list(cells), nasal = limits(nasal), banded = limits(banded), cox = cox))
