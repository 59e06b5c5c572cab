"""Runs the examples in the manual, the docstrings and examples/."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import docx
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

import svyduck as sd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*arguments, cwd=ROOT):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, python("-m", "svyduck", "demo", folder)


@pytest.fixture
def names(demo, monkeypatch):
    monkeypatch.chdir(demo[0])
    design = sd.Design("survey.parquet", strata="stratum", psu="psu", weight="weight")
    yield {"sd": sd, "design": design}
    pyplot.close("all")


def assert_examples_hold(tests):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert [test.name for test in tests if runner.run(test).failed] == []


def test_the_demo_runs_and_overwrites_nothing(demo, tmp_path):
    folder, run = demo
    assert run.returncode == 0 and "5 success" in run.stdout and run.stderr == ""
    assert "5 skipped" in python("-m", "svyduck", "demo", folder).stdout
    (tmp_path / "job.yml").touch()
    again = python("-m", "svyduck", "demo", tmp_path)
    assert again.returncode == 1 and "exists" in again.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, names):
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists()
        assert target.suffix != ".png" or f'savefig("{target.name}")' in text
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub("[,:']", "", h).lower().replace(" ", "-") for h in headings]
    # A blank line inside an example's output is part of that output.
    blocks = re.findall(r"```pycon\n(.*?)```", text, re.DOTALL)
    source = "\n".join(re.sub(r"\n\n(?!>>>)", "\n<BLANKLINE>\n", block) for block in blocks)
    assert_examples_hold([doctest.DocTestParser().get_doctest(source, names, page.name, None, 0)])


def test_the_docstrings(names):
    modules = [found.name for found in pkgutil.walk_packages(sd.__path__, "svyduck.")]
    finder = doctest.DocTestFinder()
    tests = [t for m in modules for t in finder.find(importlib.import_module(m), extraglobs=names)]
    assert any(test.examples for test in tests)
    assert_examples_hold(tests)


@pytest.fixture
def nhanes(tmp_path):
    random, n = np.random.default_rng(0), 4000
    frame = pl.DataFrame(
        {
            "SDMVSTRA": random.integers(0, 15, n),
            "SDMVPSU": random.integers(1, 3, n),
            "WTMEC2YR": random.uniform(0, 9, n),
            "RIDAGEYR": random.integers(0, 81, n),
            "RIAGENDR": random.integers(1, 3, n),
            "RIDRETH3": random.choice([1, 2, 3, 4, 6, 7], n),
            "RIDEXPRG": pl.Series(random.integers(0, 9, n)).replace(0, None),
            "INDFMPIR": random.uniform(0, 5, n),
            "BMXBMI": random.normal(29, 6, n),
            "BMXWT": random.normal(80, 15, n),
            "BMXHT": random.normal(170, 9, n),
        }
    )
    frame.write_parquet(path := tmp_path / "nhanes.parquet")
    return frame, path


@pytest.mark.script
def test_the_anthropometry_example_notices_a_wrong_figure(nhanes):
    frame, path = nhanes
    script, published = ROOT / "examples" / "nhanes_anthropometry.py", path.with_suffix(".csv")
    table = pl.read_csv(python(script, path).stdout.strip().encode())
    men = frame.filter(pl.col("RIDAGEYR").is_between(30, 39), RIAGENDR=1)
    row = table.filter(variable="BMXHT", RIAGENDR=1, age_min=30).row(0, named=True)
    assert row["mean"] == round(np.average(men["BMXHT"], weights=men["WTMEC2YR"]), 1)
    table[0, "p50"] += 0.1
    table.write_csv(published)
    run = python(script, path, published)
    assert run.returncode == 1 and "575 of 576" in run.stdout


@pytest.mark.script
def test_the_obesity_example(nhanes):
    frame, path = nhanes
    run = python(ROOT / "examples" / "nhanes_obesity.py", path)
    adults = frame.filter(pl.col("RIDAGEYR") >= 20, pl.col("RIDEXPRG").ne_missing(1))
    share = np.average(adults["BMXBMI"] >= 30, weights=adults["WTMEC2YR"])
    assert f"Prevalence of obesity: {share:.1%}" in run.stdout and "Odds ratios" in run.stdout


@pytest.mark.script
def test_the_mortality_paper_is_the_same_from_python_and_from_its_job(nhanes, tmp_path):
    (frame, path), random = nhanes, np.random.default_rng(1)
    frame = frame.rename({"WTMEC2YR": "WTMEC4YR"}).with_columns(
        RIDRETH1=pl.col("RIDRETH3").clip(1, 5),
        SMQ020=random.integers(1, 3, len(frame)),
        SMQ040=random.integers(1, 4, len(frame)),
        PERMTH_EXM=random.integers(0, 30, len(frame)),
        MORTSTAT=random.integers(0, 2, len(frame)),
    )
    frame.write_parquet(path)
    script, job = ROOT / "examples" / "nhanes_mortality.py", tmp_path / "job.yml"
    job.write_bytes(script.with_suffix(".yml").read_bytes())
    assert len(script.read_text(encoding="utf-8").splitlines()) < 60
    assert python(script, path, tmp_path / "a.docx").returncode == 0
    assert python("-m", "svyduck", "run", job, "--var", f"file={path}").returncode == 0
    papers = [docx.Document(tmp_path / name) for name in ("a.docx", "results/paper.docx")]
    ours, jobs = ([[c.text for c in t._cells] for t in paper.tables[:3]] for paper in papers)
    assert ours == jobs and "Hazard ratio (95% CI)" in ours[1]
    assert [len(paper.inline_shapes) for paper in papers] == [3, 3]


@pytest.mark.script
def test_the_eu_indicators(tmp_path):
    # The line is 0.6 × 50, and the median of the 29 incomes below it is 15.
    frame = pl.DataFrame(
        {"eqIncome": range(1, 101), "db030": range(100), "db040": "all", "rb050": 2}
    )
    frame.write_parquet(path := tmp_path / "silc.parquet")
    printed = python(ROOT / "examples" / "eusilc_indicators.py", path).stdout
    assert re.search(r"poverty, % +29.0 .*\nMedian poverty gap, % +50", printed)


@pytest.mark.script
def test_the_acs_example(tmp_path):
    weights = {f"WGTP{r}": [10 + r % 2, 20, 30] for r in range(1, 81)}
    frame = pl.DataFrame({"TEN": [1, 3, None], "WGTP": [10, 20, 30], **weights})
    frame.write_parquet(path := tmp_path / "acs.parquet")
    assert (
        "Total occupied units,30,1,2\n"
        in python(ROOT / "examples" / "acs_verification.py", path).stdout
    )


@pytest.mark.script
def test_the_timss_example(tmp_path):
    # Each zone's replicate moves the mean by 5, and the plausible values have a variance of 2.5.
    scores = {f"ASMMAT{k + 1}": [488 + k, 508 + k] * 2 for k in range(5)}
    frame = pl.DataFrame({"TOTWGT": 3.0, "JKZONE": [1, 1, 2, 2], "JKREP": [0, 1] * 2, **scores})
    frame.write_parquet(path := tmp_path / "timss.parquet")
    printed = python(ROOT / "examples" / "timss_mathematics.py", path).stdout
    assert printed == f"500 ({(50 + 1.2 * 2.5) ** 0.5:.1f})\n"


@pytest.mark.script
def test_the_validation_study_runs_and_resumes(tmp_path):
    command = [ROOT / "validation" / "run.py", tmp_path, "--samples", 2, "--processes", 1]
    first = python(*command)
    published = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    names = [
        re.findall(r"(?m)^\| ([^|]+) \| [\d,]+ \|", text) for text in (first.stdout, published)
    ]
    assert first.returncode == 0 and names[0] and names[0] == names[1]
    times = [path.stat().st_mtime_ns for path in sorted(tmp_path.iterdir())]
    assert python(*command).stdout == first.stdout
    assert times == [path.stat().st_mtime_ns for path in sorted(tmp_path.iterdir())]


@pytest.mark.script
def test_a_benchmark_runs(tmp_path):
    script = ROOT / "benchmarks" / "run.py"
    run = python(script, tmp_path, "median_by", "--rows", 20_000, "--runs", 1, "--peers")
    assert run.returncode == 0 and re.fullmatch(r"median_by: .* scans\n", run.stdout)


def test_the_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == made
