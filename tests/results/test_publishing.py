"""Formatted tables, the files that they are saved as, and plots for readers."""

import csv
import pickle
import re
from html.parser import HTMLParser

import docx
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from matplotlib import pyplot
from projects import Project

import svyduck as sd
from svyduck.results.sheets import numbers

KINDS = ["xlsx", "docx", "html", "tex", "md", "csv"]
HOSTILE = ["=1+1", "<script>&", r"\input{x} 50% $_$", "a|b *c* [d](e)", "bell\x07"]


@pytest.fixture(autouse=True)
def closing_plots():
    yield
    pyplot.close("all")


def text_of(path):
    if path.suffix == ".docx":
        document = docx.Document(path)
        cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
        return "\n".join([*cells, *(paragraph.text for paragraph in document.paragraphs)])
    if path.suffix == ".xlsx":
        tabs = openpyxl.load_workbook(path)
        return "\n".join(str(v) for tab in tabs for row in tab.values for v in row if v is not None)
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (27.6964, 0.1206, "27.70 (0.12)"),
        (1170568.4, 9223.2, "1,170,568 (9,223)"),
        (-0.0004, 0.0996, "0.00 (0.10)"),
        (3.2e-11, 4.4e-12, "3.20e-11 (4.4e-12)"),
        (12.0, 0.0, "12 (0)"),
        (0.123456, None, "0.1235 (–)"),
    ],
)
def test_rounding_suits_the_standard_error(estimate, se, shown):
    decimals = numbers.decimals_for([se], [estimate])
    assert "{} ({})".format(*(numbers.figure(v, decimals).text for v in (estimate, se))) == shown


def test_p_values_are_as_journals_print_them():
    values = [0.0004, 0.0012, 0.012, 0.0496, 0.0512, 0.5, 0.996]
    wanted = ["<0.001", "0.001", "0.01", "0.050", "0.051", "0.50", ">0.99"]
    assert [numbers.p_value(value).text for value in values] == wanted


def test_groups_go_across_with_their_sizes_and_the_design(design):
    shares = design.proportion("group", by="side")
    formatted = shares.format(percent=True, digits=0, cell="{estimate} [{n}]", title="Groups")
    first = shares.table.row(0, named=True)
    assert formatted.table.columns == ["label", "side: left", "side: right"]
    assert formatted.table[1, 1] == f"{first['estimate']:.0%} [{first['n']}]"
    assert formatted.table[-1, 1] == str(first["n"])
    assert re.search(r"(?s)^Groups.*12 strata.*design df", repr(formatted))
    assert "<td" in formatted._repr_html_() and repr(pickle.loads(pickle.dumps(formatted))) == repr(
        formatted
    )
    assert len(design.mean("y", by="h1").format().table) > 12


def test_models_have_reference_rows_and_stand_side_by_side(design):
    crude, adjusted = (
        design.glm(f"event ~ {x}", family="binomial") for x in ("group", "x + C(group, ref='b')")
    )
    both = sd.compare({"Crude": crude, "Adjusted": adjusted}, exp=True)
    rows = {label.strip(): cells for label, *cells in both.format().table.rows()}
    ratio = crude.exp().table.row(1, named=True)
    assert list(rows) == ["group", "a", "b", "c", "x", "Unweighted n"]
    assert rows["b"] == ["{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**ratio), "ref."]
    assert rows["a"][0] == "ref." and rows["x"][0] == ""
    assert sd.compare({"A": crude, "B": adjusted}, terms="x").table["model", "term"].rows() == [
        ("B", "x")
    ]
    assert crude.format().table.columns == ["label", "Estimate (SE)", "p"]
    crossed = design.glm("y ~ x * side").format(labels={"x": "Dose"}).table["label"].to_list()
    assert crossed[-2:] == ["Dose × side", "  right"]


def test_labels_come_from_the_file_or_the_user(survey, tmp_path):
    frame = pd.DataFrame({"w": survey["w"], "y": survey["y"], "sex": survey["event"] + 1})
    names, values = {"y": "Body mass", "sex": "Sex at birth"}, {"sex": {1: "Men", 2: "Women"}}
    pyreadstat.write_dta(
        frame, str(tmp_path / "a.dta"), column_labels=names, variable_value_labels=values
    )
    for source in (tmp_path / "a.dta", sd.read(tmp_path / "a.dta", labels=False)):
        design = sd.Design(source, weight="w")
        for result in (
            design.mean("y", by="sex"),
            design.summary("y", by="sex"),
            design.glm("y ~ C(sex)"),
        ):
            assert re.search("(?s)Sex at birth.*Women", repr(result.format()))
    means = design.mean("y", by="sex")
    assert "Body mass" in means.plot().get_xlabel()
    given = means.format(labels={"Y": "BMI", "sex": {2: "Female"}}).table
    assert (
        given.columns[1:] == ["Sex at birth: Men", "Sex at birth: Female"] and given[0, 0] == "BMI"
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_suppressed_figure_is_withheld_from_every_format(design, tmp_path, kind):
    flagged = design.mean("y + 700", by="x > 2").flag("statcan")
    assert flagged.table["quality"].to_list() == ["A", "F"]
    for saved in (flagged, flagged.format(digits=3, cell=["{estimate}", "{lower} to {upper}"])):
        saved.save(path := tmp_path / f"a.{kind}")
        found = [float(number) for number in re.findall(r"70\d\.\d+", text_of(path))]
        kept = flagged.table.select("estimate", "lower", "upper").row(0)
        assert found and all(min(abs(value - k) for k in kept) < 0.006 for value in found)
    assert pl.Series(flagged.plot().lines[0].get_xdata()).is_nan().to_list() == [False, True]


def test_a_plain_number_is_a_number_in_excel(design, tmp_path):
    shares = design.proportion("side")
    wanted = shares.table.row(0, named=True)
    shares.format(percent=True, cell="{estimate}").save(tmp_path / "a.xlsx")
    shares.save(tmp_path / "b.xlsx")
    cells = [
        c
        for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active
        for c in row
        if c.data_type == "n"
    ]
    assert (pytest.approx(wanted["estimate"]), "#,##0.0%") in [
        (c.value, c.number_format) for c in cells
    ]
    rows = {row[0]: row[1:] for row in openpyxl.load_workbook(tmp_path / "b.xlsx").active.values}
    assert rows["left"] == pytest.approx(
        [wanted[c] for c in ("estimate", "se", "lower", "upper", "df", "n")]
    )


def test_users_text_stays_text(survey, tmp_path):
    frame = survey.frame.with_columns(
        pl.col("h1").mod(5).replace_strict(dict(enumerate(HOSTILE))).alias("@who")
    )
    design = survey.design(frame)
    for result in (
        design.mean("y", by="@who").format(title="=HYPERLINK(1)"),
        design.summary("@who", by="@who"),
    ):
        paths = {kind: tmp_path / f"a.{kind}" for kind in KINDS}
        for path in paths.values():
            result.save(path)
        cells = [c for row in openpyxl.load_workbook(paths["xlsx"]).active for c in row]
        assert "=1+1" in [c.value for c in cells] and "f" not in {c.data_type for c in cells}
        assert HOSTILE[2] in text_of(paths["docx"]) and "\x07" not in repr(result)
        tags = []
        parser = HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.append(tag)
        parser.feed(text_of(paths["html"]))
        assert "td" in tags and "script" not in tags
        assert r"{\textbackslash}input\{x\} 50\% \$\_\$" in text_of(paths["tex"])
        assert r"a\|b \*c\* \[d\](e)" in text_of(paths["md"]) and "<script" not in text_of(
            paths["md"]
        )
        rows = csv.reader(paths["csv"].read_text(encoding="utf-8-sig").splitlines())
        assert not any(cell.strip().startswith(("=", "@")) for row in rows for cell in row)


def test_every_kind_of_result_can_be_saved_in_one_file(design, tmp_path):
    fit = design.glm("event ~ x + group", family="binomial")
    results = [
        *(
            design.describe(),
            fit.anova(),
            fit.test("x"),
            fit.margins("group"),
            fit.contrast("b[1]"),
        ),
        design.glm("y ~ x + side", by="group"),
        design.glm("y ~ x", by="side").test("x"),
        design.multinomial("group ~ side").exp(),
        design.crosstab("side", "group", of="row", by="event"),
        design.crosstab("side", "group").correspondence(),
        design.quantile(["y", "x"], [0.2, 0.5], by=["side", "event"]),
        design.survival("count", "event", by="side"),
        design.histogram("y", bins=4),
        design.summary(["y", "x", "side"], numbers={"y": "median", "x": "mean-sd"}),
        sd.compare({"A": fit, "B": design.multinomial("group ~ x")}),
    ]
    parts = {f"Table [{k}]: " + "long " * 9: result for k, result in enumerate(results)}
    for kind in KINDS[:-1]:
        sd.save(
            parts | ({"Figure": fit.plot()} if kind in KINDS[:3] else {}), tmp_path / f"a.{kind}"
        )
    assert len(docx.Document(tmp_path / "a.docx").tables) == len(results)
    assert len(openpyxl.load_workbook(tmp_path / "a.xlsx").sheetnames) == len(results) + 1
    assert f"{results[0].n}" in text_of(tmp_path / "a.tex")


def test_a_failed_save_leaves_the_old_file(design, tmp_path):
    (path := tmp_path / "a.md").write_text("old")
    means = design.mean("y")
    for call, words in [
        (lambda: sd.save({"A": means, "B": means.plot()}, path), "cannot hold a plot"),
        (lambda: sd.save({"A": 3}, path), "not a result"),
        (lambda: means.save(tmp_path / "a.pdf"), "must end in"),
        (lambda: means.save(tmp_path / "no" / "a.md"), "cannot be written"),
        (lambda: means.format(cell="{estimate.__class__}"), "must name"),
        (lambda: means.format(cell="{estimate:.2f}"), "digits="),
        (lambda: means.format(digits=-1), "decimals"),
        (lambda: means.format(labels=["y"]), "must give text"),
        (lambda: design.describe().format(percent=True), "are for estimates"),
        (lambda: sd.compare({"A": means}), "not a fitted model"),
        (lambda: sd.compare({"A": design.glm("y ~ x")}, terms="age"), "No model has"),
    ]:
        with pytest.raises(sd.SvyduckError, match=words):
            call()
    assert path.read_text() == "old" and [p.name for p in tmp_path.iterdir()] == ["a.md"]


def test_plots_keep_variables_and_labels_apart(survey):
    long = "a very long answer that goes on and on until it ends in "
    kinds = {0: None, 1: "null", 2: f"{long}yes", 3: f"{long}no"}
    frame = survey.frame.with_columns(kind=pl.col("h1").mod(4).replace_strict(kinds))
    figure = survey.design(frame).mean(["y", "1000 * x"], by="kind").plot().figure
    assert [ax.get_xlabel().split(",")[0] for ax in figure.axes] == ["y", "1000 * x"]
    ticks = [label.get_text().replace("\n", " ") for label in figure.axes[0].get_yticklabels()]
    assert ticks == [f"{long}no", f"{long}yes", "null", "(missing)"]
    figure.draw_without_rendering()
    title = figure.axes[0].title
    assert title.get_text() == "Means: y, 1000 * x, by kind"
    assert figure.bbox.containsx(title.get_window_extent().x1)


JOB = """
title: A <study>
labels: {y: Outcome}
designs:
  d: {source: a.parquet, strata: h1, psu: u1, weight: w}
analyses:
  first: {title: Table 1, description: Who they are., design: d, summary: {variables: y, by: side}}
  tests: {from: first, tests: }
  means:
    title: Table 2
    design: d
    mean: {y: y, by: x > 2}
    checks: {min_n: {value: 50, severity: warn}}
  small: {design: d, glm: y ~ x}
  large: {design: d, glm: y ~ x + side}
  both: {title: Table 3, from: [small, large], compare: {terms: x}, format: {digits: 4}}
  saved: {from: both, save: both.tex}
output: {workbook: all.xlsx, document: all.docx}
"""


def test_a_job_publishes_and_keeps_what_it_skips(survey, design, tmp_path):
    survey.frame.write_parquet(tmp_path / "a.parquet")
    project, results = Project(tmp_path), tmp_path / "results"
    slope = f"{design.glm('y ~ x').table['estimate'][1]:.4f}"
    for _ in range(2):
        assert (run := project(JOB)).exit_code == 0, run.output
        book, report = (
            openpyxl.load_workbook(results / "all.xlsx"),
            text_of(results / "report.html"),
        )
        assert book.sheetnames == ["first", "tests", "means", "small", "large", "both"]
        assert pytest.approx(design.mean("y").table["estimate"][0]) in [
            v for r in book["first"].values for v in r
        ]
        document = text_of(results / "all.docx")
        assert all(
            text in document for text in ("A <study>", "Who they are.", "Outcome, mean", slope)
        )
        assert len(docx.Document(results / "all.docx").tables) == 3 and slope in text_of(
            tmp_path / "both.tex"
        )
        assert report.index("Table 3") < report.index("Other results") < report.index(">Log<")
        assert report.count('class="figure warn"') == 1 and "A &lt;study&gt;" in report
    assert project.statuses["first"] == "skipped"
    assert project(JOB.replace("y ~ x + side", "y ~ nothing")).exit_code == 1
    assert "failed" in text_of(results / "all.docx") and slope not in text_of(results / "all.docx")
