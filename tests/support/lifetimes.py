"""Cox's model and survival curves from their definitions, with a matrix of who is at risk."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Lifetimes:
    stop: np.ndarray
    event: np.ndarray
    start: np.ndarray | float = -1.0
    strata: np.ndarray | int = 0

    def deaths(self, w):
        """For each event with weight: who is at risk, who fails then, and its turn among those."""
        rows = np.flatnonzero((self.event == 1) & (w.real != 0))
        strata, times = np.broadcast_to(self.strata, len(w)), self.stop[rows, None]
        alike = strata[rows, None] == strata
        at_risk = alike & (self.start < times) & (times <= self.stop)
        failing = alike & (self.stop == times) & (self.event == 1) & (w.real != 0)
        turn = np.tril(failing[:, rows], -1).sum(axis=1)
        return rows, at_risk * 1.0, failing * 1.0, turn

    def terms(self, x, w, b, efron=True, offset=0.0, deaths=None):
        """The log-likelihood, and for each event its row, score and information."""
        rows, at_risk, failing, turn = deaths or self.deaths(w)
        tied, eta = failing.sum(axis=1), x @ b + offset
        shares = (at_risk - efron * (turn / tied)[:, None] * failing) * (w * np.exp(eta))
        sizes, each = shares.sum(axis=1), failing @ w / tied
        means = shares @ x / sizes[:, None]
        squares = (shares @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)) / sizes[:, None]
        spreads = squares.reshape(len(rows), len(b), -1) - means[:, :, None] * means[:, None]
        scores = w[rows, None] * x[rows] - each[:, None] * means
        return (
            w[rows] @ eta[rows] - each @ np.log(np.abs(sizes)),
            rows,
            scores,
            each[:, None, None] * spreads,
        )

    def cox(self, x, w, efron=True, offset=0.0, start=None):
        b, deaths = np.zeros(x.shape[1]) if start is None else start, self.deaths(w)
        for _ in range(30):
            _, _, scores, information = self.terms(x, w, b, efron, offset, deaths)
            step = np.linalg.solve(information.sum(axis=0), scores.sum(axis=0))
            b = b + step
            if np.abs(step).max() < 1e-11:
                return b
        raise ArithmeticError("no convergence")

    def hazards(self, w, risk=1.0, stratum=None):
        """The event times, and the weight that fails at each over the weighted risk."""
        w = w if stratum is None else w * (self.strata == stratum)
        times = np.unique(self.stop[(self.event == 1) & (w.real != 0)])[:, None]
        at_risk = (self.start < times) & (times <= self.stop)
        return times[:, 0], ((self.stop == times) * self.event) @ w / (at_risk @ (w * risk))

    def kaplan_meier(self, w, at):
        times, hazards = self.hazards(w)
        return np.array([np.prod(1 - hazards[times <= time]) for time in at])

    def predicted(self, x, w, b, new, at, stratum=None):
        times, hazards = self.hazards(w, np.exp(x @ b), stratum)
        return np.exp(-np.exp(new @ b) * np.array([hazards[times <= time].sum() for time in at]))
