"""Fine-Gray and Ghosh-Lin from whole persons x times matrices, as functions of the weights.

Complex weights give exact derivatives: the imaginary part of f(w + ih), over h.
"""

import numpy as np
import pandas as pd

_STEP = 1e-30


class BruteForce:
    """A model of `a + b`, on records with any of the columns `s` (strata) and `k` (censoring)."""

    def __init__(self, frame, event, once, weights, strata=None, censoring=None):
        persons, cases = frame.drop_duplicates("id", keep="last"), frame[frame["to"] == event]
        self.entry = frame.drop_duplicates("id")[["t0"]].to_numpy()
        self.exit, self.x = persons[["t1"]].to_numpy(), persons[["a", "b"]].to_numpy(dtype=float)
        self.dead = persons[["to"]].to_numpy() == "Dead"
        self.censored = ~self.dead & ~(once & (persons[["to"]].to_numpy() == event))
        self.stratum, self.group = (
            persons[name].to_numpy() if name else np.zeros(len(persons))
            for name in (strata, censoring)
        )
        self.case = pd.Index(persons["id"]).get_indexer(cases["id"])
        self.times, self.strata, self.weights = cases["t1"].to_numpy(), strata, weights

    def fit(self, w, beta):
        """The coefficients and each event's step of the baseline, by Newton's method."""
        followed = (self.entry < self.times) & (self.times <= self.exit)
        cover = followed + self._after_death(w)
        cover *= self.stratum[:, None] == self.stratum[self.case]
        for _ in range(2):
            rates = cover * (w * np.exp(self.x @ beta))[:, None]
            share = rates / rates.sum(axis=0)
            mean = share.T @ self.x
            information = (self.x.T * (share @ w[self.case])) @ self.x
            information -= (mean.T * w[self.case]) @ mean
            beta = beta + np.linalg.solve(information, w[self.case] @ (self.x[self.case] - mean))
        return beta, w[self.case] / (w * np.exp(self.x @ beta) @ cover)

    def cumulative(self, fitted, new, time):
        """exp(beta x) times the baseline, for each row."""
        beta, steps = fitted
        strata = new[[self.strata]].to_numpy() if self.strata else np.zeros((len(new), 1))
        counted = (strata == self.stratum[self.case]) & (self.times <= time)
        return np.exp(new[["a", "b"]].to_numpy(dtype=float) @ beta) * (counted @ steps)

    def derivatives(self, function, beta):
        """The value of a function of the fit, and its (k, n) derivatives by the weights."""
        moved = self.weights + 1j * _STEP * np.eye(len(self.weights))
        values = np.array([function(self.fit(w, beta)) for w in moved])
        return values[0].real, values.imag.T / _STEP

    def _after_death(self, w):
        cover = np.zeros((len(w), len(self.times)), dtype=complex)
        for level in np.unique(self.group):
            own = self.group == level
            dead = own & self.dead[:, 0]
            curve = self._observed if np.ptp(self.entry) else self._uncensored
            with np.errstate(all="ignore"):
                ratio = curve(w, own, self.times) / curve(w, own, self.exit[dead, 0])[:, None]
            cover[dead] = np.where(self.times > self.exit[dead], ratio, 0)
        return cover

    def _uncensored(self, w, own, times):
        """Kaplan and Meier's curve, which moves as Nelson and Aalen's does in Fine and Gray."""
        at = np.unique(self.exit[own & self.censored[:, 0]])
        rate = (w * own) @ (self.censored & (self.exit == at)) / ((w * own) @ (self.exit >= at))
        factors = (1 - rate.real) * np.exp(rate.real - rate)
        return np.where(at < times[:, None], factors, 1).prod(axis=1)

    def _observed(self, w, own, times):
        """Geskus's product of two curves is the number at risk over the event-free survival."""

        def at_risk(at):
            return (w * own) @ ((self.entry < at) & (at <= self.exit))

        last = self.exit[own].max()
        if not self.censored[own & (self.exit[:, 0] == last)].any():
            times = np.minimum(times, last)
        at = np.unique(self.exit[own & ~self.censored[:, 0]])
        free = 1 - (w * own) @ (~self.censored & (self.exit == at)) / at_risk(at)
        return at_risk(times) / np.where(at < times[:, None], free, 1).prod(axis=1)
