"""A made-up finite population, its true values, and samples from it. Nothing here uses svyduck."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import polars as pl
from scipy import optimize, special

PSUS, GROUPS = 1_500, 5


@dataclass(frozen=True)
class Plan:
    """PSUs are drawn with replacement, and then each person with a chance that depends on y."""

    strata: int
    psus: int

    @property
    def df(self) -> int:
        return self.strata * (self.psus - 1)


LARGE, SMALL, FEW_STRATA = Plan(25, 5), Plan(15, 2), Plan(4, 26)


@cache
def _people() -> pl.DataFrame:
    """Each PSU has a twin with `arm` reversed, so that `arm` is independent of all else."""
    random = np.random.default_rng(0)
    half = PSUS // 2
    pair = np.repeat(np.arange(half), random.integers(25, 56, half))
    n, place = len(pair), pair / half

    def shared(spread):
        return random.normal(0, spread, half)[pair]

    x = np.exp(0.4 * place + shared(0.25) + random.normal(0, 0.35, n))
    # Two categories cluster strongly, so that the design effects of a test are far from equal.
    leanings = [shared(spread) + random.gumbel(size=n) for spread in (0, 0.2, 0.2, 1.2, 1.2)]
    group = np.argmax(leanings, axis=0)
    effect = shared(0.5) + 0.3 * place + 0.15 * group + shared(0.9) * (group == 4)
    y = 6 * x**0.8 + 2 * effect + random.normal(0, 1.5, n) * np.sqrt(x)
    sick = random.random(n) < special.expit(-2 + 0.8 * x + effect)
    arm = random.random(n) < special.expit(shared(1))
    one = pl.DataFrame({"pair": pair, "x": x, "y": y, "sick": sick, "group": group}).with_columns(
        band=np.searchsorted(np.quantile(x, [0.25, 0.5, 0.75]), x),
        sex=random.integers(0, 2, n),
        chance=0.12 + 0.12 * sick + 0.3 * special.expit((y - y.mean()) / 2),
    )
    more = np.random.default_rng(1)
    lifetime, followed = more.exponential(np.exp(-0.6 * x - effect / 2)), more.uniform(0.2, 1, n)
    one = one.with_columns(
        time=np.minimum(lifetime, followed),
        died=lifetime < followed,
        level=np.searchsorted([0.3, 1.3, 2.5], 0.8 * x + effect + more.logistic(size=n)),
        visits=more.poisson(np.exp(0.4 * x + effect / 3) * more.gamma(2, 0.5, n)),
        income=np.exp(y / 12 + more.normal(0, 0.45, n)),
    )
    twins = [one.with_columns(arm=arm ^ bool(k), psu=2 * pair + k) for k in (0, 1)]
    return pl.concat(twins).drop("pair").sort("psu", maintain_order=True)


class Population:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.people = _people().with_columns(stratum=pl.col("psu") * plan.strata // PSUS)
        self._starts = np.searchsorted(self["psu"], np.arange(PSUS + 1))

    def __getitem__(self, column: str) -> np.ndarray:
        return self.people[column].to_numpy()

    def sample(self, random: np.random.Generator) -> pl.DataFrame:
        plan, each = self.plan, PSUS // self.plan.strata
        drawn = np.arange(plan.strata)[:, None] * each
        drawn = (drawn + random.integers(0, each, (plan.strata, plan.psus))).ravel()
        members = [np.arange(self._starts[psu], self._starts[psu + 1]) for psu in drawn]
        rows = self.people[np.concatenate(members)].with_columns(
            psu=np.repeat(np.arange(len(drawn)), [len(one) for one in members]),
            weight=each / plan.psus / pl.col("chance"),
        )
        rows = rows.filter(rows["chance"] > random.random(len(rows)))
        # The second phase is a third of each band, without replacement.
        luck = pl.lit(random.random(len(rows)))
        return rows.with_columns(
            responded=0.9 - 0.1 * rows["group"] > random.random(len(rows)), luck=luck
        ).with_columns(measured=(pl.col("luck").rank() <= pl.len() / 3).over("band"))

    def counts(self, column: str) -> dict:
        return dict(self.people[column].value_counts().rows())

    @cached_property
    def _matrix(self) -> np.ndarray:
        """Of `x + C(group)`."""
        groups = [self["group"] == g for g in range(1, GROUPS)]
        return np.column_stack([np.ones(len(self.people)), self["x"], *groups])

    def _binary(self, density_over_cdf) -> np.ndarray:
        signed = self._matrix * (2.0 * self["sick"] - 1)[:, None]
        found = optimize.root(
            lambda b: density_over_cdf(signed @ b) @ signed / len(signed), np.zeros(GROUPS + 1)
        )
        assert found.success
        return found.x

    @cached_property
    def logit(self) -> np.ndarray:
        return self._binary(lambda eta: special.expit(-eta))

    @cached_property
    def probit(self) -> np.ndarray:
        return self._binary(
            lambda eta: np.exp(-(eta**2) / 2 - special.log_ndtr(eta)) / np.sqrt(2 * np.pi)
        )

    @cached_property
    def r_squared(self) -> float:
        return np.corrcoef(self["x"], self["y"])[0, 1] ** 2

    @cached_property
    def curve(self) -> np.ndarray:
        """a and b in y = a·x^b."""
        return optimize.curve_fit(lambda x, a, b: a * x**b, self["x"], self["y"], xtol=1e-12)[0]
