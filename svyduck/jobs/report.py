"""One HTML file for a run, which needs nothing else to be shown."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

import svyduck
from svyduck.atomic import replacing
from svyduck.results.display import Displayed, formatted

_MOST_ROWS = 500
_MOST_PLOTTED = 80


def section_for(result: Any, table: pl.DataFrame) -> dict[str, Any]:
    """As plain data, so that it can be kept for a run that skips the analysis."""
    captions, shown = result._view() if isinstance(result, Displayed) else ([], table)
    columns = formatted(shown, _MOST_ROWS)
    section = {"captions": list(captions), "cut": len(shown) > _MOST_ROWS}
    section |= {"columns": [[name, is_number] for name, is_number, _ in columns]}
    section |= {"rows": list(zip(*(cells for *_, cells in columns), strict=True))}
    single = len(table) == 1 and "estimate" in table.columns
    if (
        hasattr(type(result), "plot")
        and isinstance(result, Displayed)
        and len(table) <= _MOST_PLOTTED
        and not single
        and find_spec("matplotlib")
    ):
        section["plot"] = _picture(result)
    return section


def _picture(result: Any) -> str:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure = result.plot().figure
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
    pyplot.close(figure)
    return base64.b64encode(picture.getvalue()).decode()


def write_report(
    path: Path,
    job: str,
    started: str,
    sections: Sequence[tuple[Any, dict[str, Any]]],
    left_over: Sequence[str],
) -> None:
    designs: list[dict[str, Any]] = []
    for _, section in sections:
        if "design" in section and all(
            section["design"]["captions"] != d["captions"] for d in designs
        ):
            designs.append(section["design"])
    text = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)
    values = {"job": job, "started": started, "version": svyduck.__version__, "designs": designs}
    plots = bool(find_spec("matplotlib"))
    html = page.render(values, sections=sections, left_over=left_over, plots=plots)
    with replacing(path) as partial:
        partial.write_text(html, encoding="utf-8")
