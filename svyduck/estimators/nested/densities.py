"""The window about a threshold within which the density there is estimated.

It holds the share 2b of the weight that lies nearest, where b is Bofinger's (1975) bandwidth
n^(-1/5)·(4.5·φ(z)⁴/(2z² + 1)²)^(1/5). Here z is the normal quantile of the share below the
threshold and n is Kish's (Σw)²/Σw², so the weights' scale does not matter.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import special

from svyduck.engines.templates import layered, render
from svyduck.estimators.nested.evaluation import Evaluation
from svyduck.estimators.nested.quantities import Quantity, known
from svyduck.expressions.calculus import Node, above, choose, constant, with_part
from svyduck.inference.arrays import Array, Mask

# Fewer rows than this with one value are chance, or one household, and not a heap.
_FEWEST_TIED = 10


@dataclass(frozen=True)
class Windows:
    """By group: the half-width, which is NaN where there is none, and whether ties spoil it."""

    widths: Array
    are_tied: Mask


def kernel(gap: Node, width: Node) -> Node:
    """Epanechnikov's."""
    inside = 1 - (gap / width) ** 2
    return choose(above(width * width - gap * gap), inside * 0.75 / width, constant(0))


def ramp(gap: Node, width: Node) -> Node:
    """The kernel's integral, within the window."""
    return gap / width * 0.75 - (gap / width) ** 3 * 0.25 + 0.5


def find_windows(evaluation: Evaluation, quantity: Quantity, step: Node) -> Windows:
    """Among the rows that the quantity uses on either side of the step."""
    gap = step.arguments[0]
    either = [with_part(quantity.mask, step, constant(side)) for side in (0, 1)]
    layers = evaluation.layers({"gap": gap, "matters": (either[0] + either[1]) * known(gap)})
    sql = render("distances", rows=layered(evaluation.rows, layers), scope=quantity.scope)
    found = _windows(evaluation.session.fetch(sql))
    # With no rows near it or anywhere, any width gives a density of zero.
    count = 1 if quantity.is_whole else evaluation.groups
    widths, are_tied = np.ones(count), np.zeros(count, dtype=bool)
    places = found["scope"].to_numpy()
    widths[places], are_tied[places] = found["width"].to_numpy(), found["is_tied"].to_numpy()
    return Windows(np.resize(widths, evaluation.groups), np.resize(are_tied, evaluation.groups))


def _windows(bins: pl.DataFrame) -> pl.DataFrame:
    weight, side = pl.col("weight"), pl.col("side")
    sizes = bins.group_by("scope").agg(
        total=weight.sum(),
        size=weight.sum() ** 2 / pl.col("squares").sum(),
        below=(weight * (1 - side)).sum() / weight.sum() / 2,
    )
    n = sizes["size"].to_numpy()
    below = np.clip(sizes["below"].to_numpy(), 0.5 / (n + 1), 1 - 0.5 / (n + 1))
    z = special.ndtri(below)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    window = 2 * (4.5 * density**4 / (2 * z**2 + 1) ** 2 / n) ** 0.2
    sizes = sizes.with_columns(
        window=np.minimum(window, 0.999), error=np.sqrt(below * (1 - below) / n)
    )
    bins = bins.join(sizes, "scope").with_columns(share=weight / pl.col("total"))

    share, place = pl.col("share"), pl.col("bin")
    rings = bins.group_by("scope", "bin").agg(
        share.sum(), pl.col("window").first(), is_at=(side == 0).any()
    )
    rings = rings.sort("scope", "bin").with_columns(through=share.cum_sum().over("scope"))
    last = rings.filter(pl.col("through") >= pl.col("window")).group_by("scope").first()
    reach = place + 1 - (pl.col("through") - pl.col("window")) / share
    last = last.select("scope", last=place, width=pl.when(~pl.col("is_at")).then(2 ** (reach / 8)))

    # The nearest value outweighs the error of the share below it, or one bin fills the window.
    is_nearest = place == place.min().over("scope")
    is_atom = is_nearest & pl.col("is_one_value") & (share > 2 * pl.col("error"))
    is_heap = (place <= pl.col("last")) & (share > pl.col("window") / 3)
    is_tied = (is_atom | is_heap) & (pl.col("n") >= _FEWEST_TIED)
    return (
        bins.join(last, "scope")
        .with_columns(is_tied=is_tied)
        .group_by("scope")
        .agg(pl.col("width").first(), pl.col("is_tied").any())
    )
