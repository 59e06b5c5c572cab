"""Models side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from svyduck.errors import SvyduckError, listing
from svyduck.results.arranging import REFERENCE, footnote, with_headings
from svyduck.results.cells import (
    WITH_ERROR,
    WITH_LIMITS,
    Cells,
    Options,
    Record,
    head_of,
    records_of,
)
from svyduck.results.coefficient_rows import CoefficientNames, Path, matching
from svyduck.results.columns import labels_of
from svyduck.results.estimates import Estimates
from svyduck.results.formatted import Reportable
from svyduck.results.sheets import numbers
from svyduck.results.sheets.sheet import Cell, Row, Sheet
from svyduck.results.sheets.text import as_terminal

_FIGURES = ["estimate", "se", "lower", "upper", "df", "n", "statistic", "p_value", "note"]


class Comparison(Reportable):
    """Several models' coefficients. It shows as `format()` would."""

    def __init__(self, models: Mapping[str, Estimates], terms: Sequence[str]) -> None:
        self._models, tables = dict(models), []
        unknown = dict.fromkeys(terms)
        for name, model in models.items():
            table, own = model._table, _names(model).terms
            matches = {term: matching(term, own, table["term"].to_list()) for term in terms}
            unknown = {term: None for term in unknown if not matches[term]}
            wanted = [name for names in matches.values() for name in names]
            if not terms and model._context.is_exponentiated:
                wanted = [name for names in own.values() for name in names]
            table = table.filter(pl.col("term").is_in(wanted)) if terms or wanted else table
            labels = labels_of(table).cast(pl.String)
            figures = [name for name in [*_FIGURES, "quality"] if name in table.columns]
            tables.append(
                labels.select(pl.lit(name).alias("model"), pl.all()).hstack(table[figures])
            )
        if unknown:
            known = [term for model in models.values() for term in _names(model).terms]
            raise SvyduckError(
                f"No model has the term {listing(unknown)}. "
                f"Choose from {listing(dict.fromkeys(known))}."
            )
        self._table = pl.concat(sorted(tables, key=lambda t: -labels_of(t).width), how="diagonal")
        self._table = self._table.sort(
            pl.col("model").cast(pl.Enum(list(models))), maintain_order=True
        )

    @property
    def table(self) -> pl.DataFrame:
        """The `model`, and then the columns of its own table."""
        return self._table.clone()

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        return ["Models"], self._table

    def __repr__(self) -> str:
        return as_terminal(self._sheet(Options()))

    def _repr_html_(self) -> str:
        return self.format()._repr_html_()

    def _sheet(self, options: Options) -> Sheet:
        contexts = [model._context for model in self._models.values()]
        first, cells, percent = contexts[0], Cells(options.digits), bool(options.percent)
        figures = ["estimate", "se", "lower", "upper", "p_value"] if options.is_split else _FIGURES
        templates = options.templates(
            WITH_LIMITS if first.is_exponentiated else WITH_ERROR, figures
        )
        blanks, body = [Cell()] * (len(templates) - 1), []
        for path, line in self._lines().items():
            records = [record for record in line.values() if record]
            decimals = cells.decimals(records, percent=percent, least=2 * first.is_exponentiated)
            each = [
                [REFERENCE, *blanks]
                if name in line and line[name] is None
                else cells.of(line.get(name), templates, decimals, percent)
                for name in self._models
            ]
            body.append((path, [cell for own in each for cell in own]))
        sizes = [cell for context in contexts for cell in [numbers.figure(context.n, 0), *blanks]]
        rows = [*with_headings(body), Row([Cell("Unweighted n"), *sizes])]

        names = [self._given.given.get(name.casefold(), name) for name in self._models]
        heads = [head_of(t, c.estimate_name, c.confidence) for c in contexts for t in templates]
        spanners = ["", *(name for name in names for _ in templates)]
        shared = [line for line in first.captions[1:] if all(line in c.captions for c in contexts)]
        notes = [
            note
            for name, context in zip(names, contexts, strict=True)
            for note in footnote(
                [
                    f"{name}: {context.captions[0]}",
                    *(c for c in context.captions[1:] if c not in shared),
                ]
            )
        ]
        title = first.scale_name or "Coefficients"
        return Sheet(title, ["", *heads], rows, [*notes, *footnote(shared), *cells.notes], spanners)

    def _lines(self) -> dict[Path, dict[str, Record | None]]:
        """By row and model, the figures or None for a reference. Headings stay together."""
        lines: dict[Path, dict[str, Record | None]] = {}
        labelled = labels_of(self._table).iter_rows(named=True)
        for values, record in zip(labelled, records_of(self._table), strict=True):
            model = self._models[name := values["model"]]
            labels, coefficients = (
                replace(model._context.labels, given=self._given.given),
                _names(model),
            )
            outcome = (values["outcome"],) if values.get("outcome") else ()
            if reference := coefficients.reference_before(values["term"], labels):
                lines.setdefault((*outcome, *reference), {})[name] = None
            path = (*outcome, *coefficients.path(values["term"], labels))
            if name in lines.get(path, {}):  # two of its terms have one label
                path = (*path[:-1], f"{path[-1]} ({values['term']})")
            lines.setdefault(path, {})[name] = record
        firsts: dict[Path, int] = {}
        for place, path in enumerate(lines):
            firsts.setdefault(path[:-1] or path, place)
        return dict(sorted(lines.items(), key=lambda line: firsts[line[0][:-1] or line[0]]))


def _names(model: Estimates) -> CoefficientNames:
    assert model._context.coefficients is not None
    return model._context.coefficients
