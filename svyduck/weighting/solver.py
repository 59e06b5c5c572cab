"""Finds each step's λ by Newton's method, for the full sample or for many replicates at once."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.bordered import Bordered
from svyduck.inference.stepping import Bracketing, Halving
from svyduck.totals.products import cross_products
from svyduck.totals.vector import REPLICATE, Block, Factor, RowVector, product
from svyduck.weighting.chain import BASE_WEIGHT, Chain

_MAX_PASSES = 200
_TOLERANCE = 1e-14
_ONE = RowVector([Block(())])


@dataclass(frozen=True)
class _Pass:
    """By set of weights: each equation's total, the size of its terms, and the Jacobian."""

    totals: Array
    sizes: Array
    jacobians: list[Bordered]


@dataclass(frozen=True)
class Solver:
    """Solves the steps on `rows`. With `expand`, it does so for replicates."""

    session: Session
    chain: Chain
    rows: str
    expand: Callable[[str, Integers], str] | None = None

    @np.errstate(all="ignore")  # a trial step may overflow
    def solve(
        self, earlier: Sequence[Array], start: Array, numbers: Integers
    ) -> tuple[Array, Bordered]:
        """The next step's λ, a row for each replicate in `numbers`, and a Jacobian at `start`."""
        k, step = len(earlier), self.chain.adjustments[len(earlier)]
        lambdas, moving = start.copy(), np.arange(len(start))
        first = here = self._evaluate(earlier, lambdas, numbers)
        if not step.rule.piecewise:
            self._check(k, first, numbers)
        block = step.vector.blocks[0]
        if step.rule.exponential and block.factors and step.scale == "1" and not self.expand:
            # Weights on another scale than the totals would send exp(η) far past its mark.
            ratio = abs(step.targets[: block.size].sum() / first.totals[0, : block.size].sum())
            lambdas[0, : block.size] = np.log(ratio)
            scaled = Bordered.of(first.jacobians[0].matrix * ratio, block.size)
            here = _Pass(first.totals * ratio, first.sizes * ratio, [scaled])

        searches = [(Bracketing if step.rule.piecewise else Halving)(row.copy()) for row in lambdas]
        exact = step.rule.linear and len(step.vector.blocks) == 1
        jacobians = dict(enumerate(here.jacobians))
        errors, rates = np.full(len(start), np.inf), np.zeros(len(start))
        for passes in itertools.count():
            done = np.zeros(len(moving), dtype=bool)
            for place, r in enumerate(moving):
                gaps = step.targets - here.totals[place]
                sizes = _scale(step.targets, here.sizes[place])
                error, newton = np.abs(gaps / sizes).max(), jacobians[int(r)].solve(gaps)
                # The share of the error that the next step should leave.
                errors[r], rates[r] = error, error if here.jacobians else error / errors[r]
                if exact or error * min(rates[r], 1) < _TOLERANCE:
                    lambdas[r], done[place] = lambdas[r] + newton, True
                    continue
                searches[r].advance(gaps, sizes, newton)
                lambdas[r] = searches[r].point
                if searches[r].stuck or passes == _MAX_PASSES:
                    raise self._failure(k, "unreachable", gaps / sizes, numbers[r])
            if not len(moving := moving[~done]):
                break
            # With many variables, the Jacobian takes several times the scans that the totals do.
            keep = len(step.vector.blocks) > 2 and (rates[moving] < 0.02).all()
            values = [row[moving] for row in earlier]
            here = self._evaluate(values, lambdas[moving], numbers[moving], slopes=not keep)
            jacobians |= zip(moving, here.jacobians, strict=False)
        return lambdas, first.jacobians[0]

    def _evaluate(
        self, earlier: Sequence[Array], lambdas: Array, numbers: Integers, slopes: bool = True
    ) -> _Pass:
        chain, k, count = self.chain, len(earlier), len(numbers)
        step, rows, times = chain.adjustments[k], self.rows, "1"
        values = [*earlier, lambdas]
        if self.expand:
            rows, times = self.expand(rows, numbers), f"(replicate_weight / {BASE_WEIGHT})"
        else:
            values = [given[0] for given in values]
        terms = {"balance": chain.balance(k), "slope": chain.sensitivity(k, k)}
        terms["size"] = f"abs({chain.weight(k - 1 if step.keeps_totals else k)})"
        rows = layered(
            rows, [*chain.layers(values), {name: product(times, t) for name, t in terms.items()}]
        )
        x = step.vector
        unsigned = RowVector(
            [Block(b.factors, "1" if b.factors else f"abs({b.value})") for b in x.blocks]
        )
        wanted = {"balance": (x, _ONE)}
        if step.keeps_totals or not x.blocks[-1].factors:  # counts are their own size
            wanted["size"] = (unsigned, _ONE)
        if slopes:
            wanted["slope"] = (x, x)
        by = Factor(REPLICATE, count) if self.expand else None
        listed = [(name, *vectors) for name, vectors in wanted.items()]
        products = cross_products(self.session, rows, chain.row_count * count, listed, by)
        sums = dict(zip(wanted, products, strict=True))
        totals = sums["balance"].toarray().reshape(count, -1)
        sizes = sums.get("size", sums["balance"]).toarray().reshape(count, -1)
        jacobians = []
        if slopes:
            for start in range(0, count * x.size, x.size):
                jacobians.append(
                    Bordered.of(sums["slope"][start : start + x.size], x.blocks[0].size)
                )
        return _Pass(totals, np.abs(sizes), jacobians)

    def _check(self, k: int, first: _Pass, numbers: Integers) -> None:
        """Refuses equations that have no solution even as a linear system."""
        targets = self.chain.adjustments[k].targets
        for r, (jacobian, number) in enumerate(zip(first.jacobians, numbers, strict=True)):
            gaps = targets - first.totals[r]
            empty = (jacobian.matrix.diagonal() == 0) & (gaps != 0)
            if empty.any():
                raise self._failure(k, "empty", empty * 1.0, number)
            step = jacobian.solve(gaps)
            size = _scale(targets, first.sizes[r] + 1e-3 * abs(jacobian.matrix) @ np.abs(step))
            left = (gaps - jacobian.matrix @ step) / size
            if np.abs(left).max() > 1e-6:
                raise self._failure(k, "contradicted", left, number)

    def _failure(self, k: int, fault: str, gaps: Array, number: int) -> SvyduckError:
        error = self.chain.adjustments[k].explain(fault, int(np.abs(np.nan_to_num(gaps)).argmax()))
        return type(error)(f"In replicate {number + 1}: {error}") if self.expand else error


def _scale(targets: Array, sizes: Array) -> Array:
    scale = np.maximum(np.abs(targets), sizes)
    return np.where(scale > 0, scale, 1)
