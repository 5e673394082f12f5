# Sequential trials on the haart cohort, stacked by a plain loop. Time is in periods of 100 days.
library(survival)
source("tests/reference/common.R")

haart <- reference_data("haart")
cd4 <- lapply(strsplit(haart$cd4, " "), as.numeric)
haart$end <- lengths(cd4)
haart$began <- ifelse(is.na(haart$haart), Inf, haart$haart)

trials <- NULL
for (start in 0:19) {
  own <- haart[haart$end > start & haart$began >= start, c("id", "sex", "age", "event", "end", "began")]
  own$cd4 <- sapply(cd4[match(own$id, haart$id)], function(counts) counts[start + 1])
  trials <- rbind(trials, transform(own, trial = start, arm = as.numeric(began == start)))
}
trials$time <- trials$end - trials$trial
terms <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
tight <- coxph.control(eps = 1e-11, iter.max = 50)
assigned <- coxph(
  Surv(time, event) ~ arm + sqrt(cd4) + age + strata(trial), trials, cluster = id, control = tight
)
curves <- summary(survfit(Surv(time, event) ~ arm, trials, cluster = id, robust = TRUE), times = c(5, 20))

# Arm 0 is censored at treatment, and weighted by exp of the cumulative rate of treatment.
periods <- do.call(rbind, lapply(which(haart$began > 0), function(i) {
  t <- seq_len(min(haart$end[i], haart$began[i]))
  data.frame(id = haart$id[i], t = t, cd4 = cd4[[i]][t], starts = t == haart$began[i])
}))
periods$rate <- fitted(glm(starts ~ sqrt(cd4), poisson, periods))
periods$cumulative <- ave(periods$rate, periods$id, FUN = cumsum)
cumulative <- function(id, t) {
  ifelse(t == 0, 0, periods$cumulative[match(id * 100 + t, periods$id * 100 + periods$t)])
}
switches <- trials$arm == 0 & trials$began < trials$end
trials$time[switches] <- (trials$began - trials$trial)[switches]
trials$event[switches] <- 0
rows <- survSplit(Surv(time, event) ~ ., trials, cut = 1:40)
rows$weight <- with(rows, ifelse(arm == 1, 1, exp(cumulative(id, trial + time) - cumulative(id, trial))))
model <- Surv(tstart, time, event) ~ arm + sqrt(cd4) + age + strata(trial)
censored <- coxph(model, rows, cluster = id, control = tight)
weighted <- coxph(model, rows, weights = weight, cluster = id, control = tight)

write_answers("sequential_trials", list(
  copies = as.vector(table(trials$arm)), assigned = terms(assigned),
  survival = curves$surv, survival_se = curves$std.err,
  censored = terms(censored), weighted = terms(weighted)
))
