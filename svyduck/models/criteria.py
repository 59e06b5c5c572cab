"""Design-based AIC and BIC (Lumley and Scott 2015)."""

import math
from collections.abc import Hashable

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.tally import Tally
from svyduck.errors import SvyduckError, listing
from svyduck.inference.hypotheses import wald
from svyduck.models.base import Coefficients, Deviance, Model, Refit
from svyduck.models.term_tests import effects_of


def aic(model: Model, origin: Origin) -> float:
    coefficients, deviance = model.coefficients, model.deviance_for("aic")
    misfit = _misfit(coefficients, deviance)
    # As in R, the intercept is not counted: every model compared has one.
    terms = coefficients.terms.all().values()
    places = [place for places in terms for place in places if coefficients.kept[place]]
    pairs = enumerate(zip(coefficients.names, coefficients.kept, strict=True))
    places += [place for place, (name, kept) in pairs if kept and name in model.nuisance]
    restriction = coefficients.restriction(places, np.zeros(len(places)))
    penalty = float(effects_of(coefficients, restriction).sum()) if places else 0.0
    if deviance.dispersion is not None:
        variance, _ = model.on_rows(origin, "aic", _variance_of_dispersion)
        penalty += variance / (2 * deviance.dispersion**2 / coefficients.n)
    return misfit + 2 * penalty


def _variance_of_dispersion(refit: Refit) -> float:
    tally = Tally()
    formulas = Formulas([tally.total("deviance") / tally.total()])
    return float(tally.run(refit.sample, refit.fitted()).variances(formulas).values.item())


def bic(model: Model, maximal: Model) -> float:
    if not model.has_terms or not maximal.has_terms:
        raise (maximal if model.has_terms else model).refusal("bic", "Use aic().")
    deviance, largest = model.deviance_for("bic"), maximal.deviance_for("bic")
    small, large = model.coefficients, maximal.coefficients
    if deviance.of != largest.of or small.n != large.n:
        raise SvyduckError(
            f"bic compares models of the same response, family and rows, but these differ "
            f"({small.n:,} and {large.n:,} rows). Use .where(...) to leave out incomplete rows."
        )
    omitted = _left_out(small, large)
    criterion = _misfit(large, largest) + int(small.kept.sum()) * math.log(small.n)
    if omitted:
        restriction = large.restriction(omitted, np.zeros(len(omitted)))
        effects, covariance = effects_of(large, restriction), restriction.project(large.covariance)
        test = wald(restriction.excess(large.theta), covariance, math.inf, effects, adjusted=False)
        criterion += test.statistic * len(omitted) + float(np.log(effects).sum())
    return criterion


def _misfit(coefficients: Coefficients, deviance: Deviance) -> float:
    """Minus twice the log-likelihood, but for terms that depend on the response alone."""
    if deviance.dispersion is None:
        return coefficients.n * deviance.mean
    if not deviance.dispersion > 0:
        raise SvyduckError("The model fits every row exactly, so its likelihood is infinite.")
    return coefficients.n * (math.log(2 * math.pi * deviance.dispersion) + 1)


def _left_out(small: Coefficients, large: Coefficients) -> list[int]:
    """The larger model's coefficients that are zero in the smaller one.

    Terms are matched by their variables, whatever their spelling or reference category.
    """
    within, every = _estimated(small), _estimated(large)
    lacking = [term for term in within if len(every.get(term, ())) != len(within[term])]
    if lacking:
        names = listing(small.names[place] for term in lacking for place in within[term])
        raise SvyduckError(f"The maximal model must contain this one, but lacks {names}.")
    return [place for term, places in every.items() if term not in within for place in places]


def _estimated(coefficients: Coefficients) -> dict[Hashable, list[int]]:
    terms: dict[Hashable, list[int]] = {}
    for place, term in enumerate(coefficients.terms.meanings()):
        if coefficients.kept[place]:
            terms.setdefault(term, []).append(place)
    return terms
