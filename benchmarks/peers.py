"""The same jobs in other packages. Each gives its seconds and the sum of its standard errors."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from jobs import JOBS, NUMBERS, SHARED

WITHOUT_STRATA = ("glum", "lifelines")


def _read(name: str, files: str) -> pl.DataFrame:
    _, y, others = SHARED[name]
    design = ["^rep\\d+$"] if JOBS[name].replicates else ["stratum", "psu"]
    return pl.scan_parquet(files).select(y, *others, "weight", *design).collect()


def with_svy(name: str, files: str) -> tuple[float, float]:
    import svy

    warnings.simplefilter("ignore")
    (kind, y, others), count, start = SHARED[name], JOBS[name].replicates, time.perf_counter()
    if count:
        weights = svy.RepWeights(method="sdr", prefix="rep", n_reps=count)
        design, how = svy.Design(wgt="weight", rep_wgts=weights), {"method": "replication"}
    else:
        design, how = svy.Design(stratum="stratum", psu="psu", wgt="weight"), {}
    sample = svy.Sample(_read(name, files), design)
    if kind in ("mean", "median"):
        found = getattr(sample.estimation, kind)(y, by=others, **how)
    elif kind == "table":
        found = sample.categorical.tabulate(y, *others)
    else:
        terms = [term if term in NUMBERS else svy.Cat(term) for term in others]
        found = sample.glm.fit(y, x=terms, family=kind, **how)
    errors = found.to_polars().select(pl.col("^(se|std_err)$").sum()).item()
    return time.perf_counter() - start, errors


def with_glum(name: str, files: str) -> tuple[float, float]:
    """With errors clustered by PSU. It knows no strata."""
    import glum

    (family, y, terms), start = SHARED[name], time.perf_counter()
    rows = _read(name, files)
    orders = {t: pl.Enum(rows[t].unique().sort()) for t in terms if t not in NUMBERS}
    x, weight = rows.select(terms).cast(orders).to_pandas(), rows["weight"].to_numpy()
    psu = (rows["stratum"] * (rows["psu"].max() + 1) + rows["psu"]).to_numpy()
    psu = (np.cumsum(np.bincount(psu) > 0) - 1)[psu]  # it wants no gaps in the numbers
    model = glum.GeneralizedLinearRegressor(family=family, drop_first=True, gradient_tol=1e-6)
    model.fit(x, rows[y].to_numpy(), sample_weight=weight)
    errors = model.std_errors(x, rows[y].to_numpy(), sample_weight=weight, clusters=psu)
    return time.perf_counter() - start, errors.sum()


def with_lifelines(name: str, files: str) -> tuple[float, float]:
    """With errors clustered by PSU, as for glum."""
    import lifelines

    (_, stop, (event, *terms)), start = SHARED[name], time.perf_counter()
    rows = _read(name, files)
    rows = rows.with_columns(psu=pl.col("stratum") * (rows["psu"].max() + 1) + pl.col("psu"))
    frame, formula = rows.drop("stratum").to_pandas(), " + ".join(terms)
    options = {"weights_col": "weight", "cluster_col": "psu", "formula": formula}
    warnings.simplefilter("ignore")
    fit = lifelines.CoxPHFitter().fit(frame, stop, event, robust=True, **options)
    return time.perf_counter() - start, fit.standard_errors_.sum()


def can_run(peer: str, name: str) -> bool:
    if name not in SHARED or peer == "R":
        return name in SHARED
    kind = SHARED[name][0]
    if peer == "glum":
        return kind in ("binomial", "gaussian") and not JOBS[name].replicates
    return (kind == "cox") == (peer == "lifelines")


def with_r(name: str, files: str) -> tuple[float, float]:
    """R has no Parquet reader of its own, so its time leaves out reading the rows."""
    kind, y, others = SHARED[name]
    with tempfile.TemporaryDirectory() as folder:
        _read(name, files).write_csv(path := Path(folder) / "rows.csv")
        command = ["Rscript", Path(__file__).with_name("survey.R"), path, kind, y, *others]
        seconds, errors = subprocess.check_output(command, text=True).split()
    return float(seconds), float(errors)


def installed() -> dict:
    packages = {"svy": with_svy, "glum": with_glum, "lifelines": with_lifelines}
    found = {name: work for name, work in packages.items() if importlib.util.find_spec(name)}
    command = ["Rscript", "-e", "library(survey)"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        found["R"] = with_r
    return found
