"""Families, and the per-row terms that a family and a link give together."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from svyduck.errors import check_choice
from svyduck.expressions.quoting import double
from svyduck.models.glm.links import LINKS, Link
from svyduck.models.likelihood import RowTerms

FamilyName = Literal[
    "gaussian", "binomial", "poisson", "negative-binomial", "gamma", "inverse-gaussian"
]


@dataclass(frozen=True)
class Family:
    """A response's distribution, as SQL in `y` and its mean `mu`."""

    canonical_link: str
    variance: str
    variance_slope: str
    deviance: str
    valid: str
    mean_range: tuple[float, float]
    accepts: Callable[[float], bool]
    accepted: str
    has_dispersion: bool = True

    @property
    def possible(self) -> str:
        """SQL for whether `mu` is a mean that this family can have, or a limit of one."""
        low, high = map(double, self.mean_range)
        return f"mu BETWEEN {low} AND {high}"


FAMILIES = {
    "gaussian": Family(
        "identity",
        variance="1e0",
        variance_slope="0e0",
        deviance="(y - mu) * (y - mu)",
        valid="TRUE",
        mean_range=(-math.inf, math.inf),
        accepts=lambda y: True,
        accepted="any number",
    ),
    "binomial": Family(
        "logit",
        variance="mu * (1 - mu)",
        variance_slope="1 - 2 * mu",
        deviance="-2 * (y * ln(mu) + (1 - y) * ln(1 - mu))",
        valid="mu > 0 AND mu < 1",
        mean_range=(0, 1),
        accepts=lambda y: 0 <= y <= 1,
        accepted="between 0 and 1",
        has_dispersion=False,
    ),
    "poisson": Family(
        "log",
        variance="mu",
        variance_slope="1e0",
        deviance="2 * (CASE WHEN y > 0 THEN y * ln(y / mu) ELSE 0 END - (y - mu))",
        valid="mu > 0",
        mean_range=(0, math.inf),
        accepts=lambda y: y >= 0,
        accepted="zero or more",
        has_dispersion=False,
    ),
    "gamma": Family(
        "inverse",
        variance="mu * mu",
        variance_slope="2 * mu",
        deviance="2 * ((y - mu) / mu - ln(y / mu))",
        valid="mu > 0",
        mean_range=(0, math.inf),
        accepts=lambda y: y > 0,
        accepted="above zero",
    ),
    "inverse-gaussian": Family(
        "inverse-square",
        variance="mu * mu * mu",
        variance_slope="3 * mu * mu",
        deviance="(y - mu) * (y - mu) / (y * mu * mu)",
        valid="mu > 0",
        mean_range=(0, math.inf),
        accepts=lambda y: y > 0,
        accepted="above zero",
    ),
}


@dataclass(frozen=True)
class Distribution:
    """A family with a link."""

    family_name: str
    link_name: str

    @classmethod
    def named(cls, family: str, link: str | None) -> "Distribution":
        check_choice("family", family, FAMILIES)
        link = FAMILIES[family].canonical_link if link is None else link
        check_choice("link", link, LINKS)
        return cls(family, link)

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_canonical(self) -> bool:
        return self.link_name == self.family.canonical_link

    @property
    def is_linear(self) -> bool:
        return self.family_name == "gaussian" and self.is_canonical

    @property
    def mean_range(self) -> tuple[float, float]:
        lows, highs = zip(self.family.mean_range, self.link.mean_range, strict=True)
        return max(lows), min(highs)

    @property
    def ratio_name(self) -> str | None:
        if self.link_name == "log":
            names = {"binomial": "Risk ratios", "poisson": "Rate ratios"}
            return names.get(self.family_name, "Ratios of means")
        return {"logit": "Odds ratios", "cloglog": "Hazard ratios"}.get(self.link_name)

    @property
    def valid(self) -> str:
        """SQL for whether a row's `eta` gives a mean that the family can have."""
        if self.link.mean_range == self.mean_range and self.link.valid == "TRUE":
            return "TRUE"
        return f"{self.family.valid} AND {self.link.valid}"

    def row_terms(self) -> RowTerms:
        """They are written out, and not derived, so that they keep their digits in the tails."""
        return RowTerms(
            [*self.link.steps(), self._terms()],
            ["score"],
            {"observed": [["observed"]], "expected": [["expected"]]},
            self.valid,
            self.is_linear,
            self.is_canonical,
        )

    def _terms(self) -> dict[str, str]:
        """A row's `deviance`, and the derivatives of its log-likelihood in eta.

        `score` is the first derivative, and `observed` and `expected` are minus the second.
        """
        family, link = self.family, self.link
        if self.family_name == "binomial" and link.binomial:
            return link.binomial
        valid = f"{family.valid} AND {link.valid}"
        terms = {
            "deviance": f"CASE WHEN {valid} THEN {family.deviance} ELSE {double(math.inf)} END"
        }
        if self.is_linear:
            return terms | {"score": "y - mu", "observed": "1e0", "expected": "1e0"}
        ratio = f"(({link.slope}) / ({family.variance}))"
        expected = f"{ratio} * ({link.slope})"
        bend = f"({link.curvature}) / ({family.variance})"
        bend += f" - {ratio} * {ratio} * ({family.variance_slope})"
        observed = expected if self.is_canonical else f"{expected} - (y - mu) * ({bend})"
        return terms | {"score": f"(y - mu) * {ratio}", "observed": observed, "expected": expected}
