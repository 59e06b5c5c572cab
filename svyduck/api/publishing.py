"""Puts several results side by side, or into one file."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from svyduck.errors import SvyduckError, as_list
from svyduck.results.comparison import Comparison
from svyduck.results.estimates import Estimates
from svyduck.results.formatted import FormattedTable, Reportable, sheet_of
from svyduck.results.sheets.saving import FilePath, image_of, kind_of, save_parts
from svyduck.results.sheets.sheet import Image, Sheet


def compare(
    models: Mapping[str, Estimates],
    *,
    exp: bool = False,
    terms: str | Sequence[str] | None = None,
) -> Comparison:
    """Models side by side under their names, with reference rows and each one's n.

    With `exp` they are ratios, and intercepts are left out. `terms` chooses some rows.

    >>> import svyduck as sd
    >>> crude = design.glm("obese ~ sex", family="binomial")
    >>> adjusted = design.glm("obese ~ sex + age", family="binomial")
    >>> both = sd.compare({"Crude": crude, "Adjusted": adjusted}, exp=True, terms="sex")
    >>> both.format().table.row(2)
    ('  male', '0.81 (0.75 to 0.88)', '0.81 (0.74 to 0.88)')
    """
    if not isinstance(models, Mapping) or not models:
        raise SvyduckError(
            "compare takes a dict of fits by name, as in {'Crude': fit1, 'Adjusted': fit2}."
        )
    for name, model in models.items():
        if not isinstance(model, Estimates) or model._context.coefficients is None:
            raise SvyduckError(f"{name!r} is not a fitted model. Give each a fit, such as glm()'s.")
        if model._context.group_count:
            raise SvyduckError(f"{name!r} was fitted with by=. Its own format() shows the groups.")
    shown = {str(name): model.exp() if exp else model for name, model in models.items()}
    if len({model._context.is_exponentiated for model in shown.values()}) > 1:
        raise SvyduckError(
            "Some of the models are ratios and some are not. Give the fits, with exp=True."
        )
    return Comparison(shown, [] if terms is None else as_list(terms, "terms"))


def save(parts: Mapping[str, Any], path: FilePath) -> None:
    """Write several tables and plots to one file, each under its title.

    A part is a result, a formatted table, a Polars frame, or what `plot` returns. In .xlsx each has
    a sheet. Plots need .docx, .xlsx or .html.

    >>> import svyduck as sd
    >>> means = design.mean("bmi", by="race")
    >>> sd.save({"Table 1": means, "Figure 1": means.plot()}, "results.docx")
    """
    if not isinstance(parts, Mapping) or not parts:
        raise SvyduckError(
            "save takes a dict by title and then a path, as in save({'Table 1': result}, 'a.docx')."
        )
    is_split = kind_of(path) == ".xlsx"
    save_parts(path, [_part(str(title), part, is_split) for title, part in parts.items()])


def _part(title: str, part: Any, is_split: bool) -> Sheet | Image:
    if isinstance(part, Reportable | FormattedTable | pl.DataFrame):
        return sheet_of(part, is_split=is_split).retitled(title)
    if hasattr(figure := getattr(part, "figure", None), "savefig"):
        return image_of(figure, title)
    raise SvyduckError(f"{title!r} is {type(part).__name__}, and not a result, a table or a plot.")
