# The analyses of docs/recipes.md, by survival.
source("tests/reference/common.R")
library(survival)
exact <- coxph.control(eps = 1e-11, iter.max = 50)
ratios <- function(fit) list(estimate = I(unname(exp(coef(fit)))), se_of_log = I(unname(sqrt(diag(vcov(fit))))))
curve <- function(fit, times) with(summary(fit, times = times), list(estimate = I(surv), se = I(std.err)))
answers <- list()

adtte <- read.csv(text = gsub('TABLE = |"', "", grep('^(TABLE|S-0[0-9],)', readLines("docs/recipes.md"), value = TRUE)))
stopifnot(with(adtte, AVAL == as.Date(ADT) - as.Date(STARTDT) + 1))
os <- subset(adtte, PARAMCD == "OS")
answers$cdisc <- list(
  fit = ratios(coxph(Surv(AVAL, CNSR == 0) ~ I(TRTP == "Active"), os, control = exact)),
  survival = curve(survfit(Surv(AVAL, CNSR == 0) ~ TRTP, os), 180))

sets <- do.call(rbind, lapply(c(24, 60, 120), function(s)
  transform(subset(mgus2, futime > s), s = s, set = s, stop = pmin(futime, s + 60),
            died = death == 1 & futime <= s + 60, progressed = pstat == 1 & ptime <= s)))
answers$landmark <- list(fit = ratios(
  coxph(Surv(s, stop, died) ~ progressed + age + strata(set), sets, cluster = id, control = exact)))

# `bladder` is the same trial, as survival ships it for this model.
first <- transform(subset(bladder, enum <= 3), thiotepa = rx - 1)
answers$wlw <- list(fit = ratios(
  coxph(Surv(stop, event) ~ thiotepa:factor(enum) + strata(enum), first, cluster = id, control = exact)))

measured <- subset(mgus2, !is.na(hgb))
sampled <- transform(subset(measured, id %% 4 == 0 | pstat == 1), drawn = id %% 4 == 0)
answers$case_cohort <- list(fit = ratios(
  cch(Surv(ptime, pstat) ~ age + hgb, sampled, subcoh = ~drawn, id = ~id, cohort.size = nrow(measured), method = "LinYing")))

measured$anaemic <- as.integer(measured$hgb < 12)
propensity <- fitted(glm(anaemic ~ age + sex, binomial, measured, control = list(epsilon = 1e-14)))
measured$w <- 1 / ifelse(measured$anaemic == 1, propensity, 1 - propensity)
answers$treatment <- list(
  fit = ratios(coxph(Surv(futime, death) ~ anaemic, measured, weights = w, robust = TRUE, control = exact)),
  survival = curve(survfit(Surv(futime, death) ~ anaemic, measured, weights = w, id = id, robust = TRUE), 60))

censoring <- coxph(Surv(time, status == 1) ~ age + sex, lung, control = exact)
base <- basehaz(censoring, centered = FALSE)
pieces <- survSplit(Surv(time, died) ~ age + sex, transform(lung, died = status - 1), cut = unique(lung$time), id = "id")
pieces$w <- with(pieces, exp(stepfun(base$time, c(0, base$hazard))(tstart) * exp(c(cbind(age, sex) %*% coef(censoring)))))
answers$censoring <- list(
  survival = curve(survfit(Surv(tstart, time, died) ~ 1, pieces, weights = w, id = id, robust = TRUE), c(365, 730)))

trial <- subset(bladder1, treatment != "pyridoxine" & stop > start)
log_ratio <- function(rows) unname(coef(
  coxph(Surv(start, stop, status == 1) ~ I(treatment == "thiotepa"), trial[rows, ], control = exact)))
persons <- split(seq_len(nrow(trial)), trial$id)
set.seed(1)
by_person <- replicate(3000, log_ratio(unlist(sample(persons, replace = TRUE))))
answers$bootstrap <- list(log_ratio = log_ratio(seq_len(nrow(trial))), mean = mean(by_person), sd = sd(by_person))

write_answers("recipes", answers)
