"""Runs jobs on a Spark cluster on this machine, and checks them against DuckDB.

on_spark.py FOLDER [--rows N ...] [--connect]

It prints Spark's jobs, the passes over the rows, and the bytes shuffled and returned.
"""

import argparse
import json
import os
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pyspark
from jobs import JOBS
from pyspark.sql import SparkSession
from survey_data import survey_files

import svyduck as sd
from svyduck.engines.spark.session import SparkSession as Engine

PORT = 4457


def start(connect: bool) -> SparkSession:
    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.ui.port": PORT,
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": 4,
    }
    builder = SparkSession.builder.config(map=settings)
    builder = builder.remote("local[2]") if connect else builder.master("local-cluster[2,1,1024]")
    return builder.getOrCreate()


def counters() -> np.ndarray:
    """Jobs and bytes shuffled so far, from Spark's monitoring interface."""
    time.sleep(1)  # it lags behind the jobs

    def get(path):
        with urllib.request.urlopen(f"http://127.0.0.1:{PORT}/api/v1/applications{path}") as reply:
            return json.load(reply)

    application = "/" + get("")[0]["id"]
    shuffled = sum(stage["shuffleWriteBytes"] for stage in get(f"{application}/stages"))
    return np.array([len(get(f"{application}/jobs")), shuffled])


def watched(sizes: list[int]) -> None:
    fetch = Engine.fetch

    def counting(session, sql):
        found = fetch(session, sql)
        sizes.append(found.estimated_size())
        return found

    Engine.fetch = counting


def passes(statements: list[str]) -> int:
    """The times that the source, or the cached copy of all its rows, is read."""
    return sum(s.count("FROM svyduck_source_") + s.count("FROM svyduck_rows_") for s in statements)


def within_convergence(one: np.ndarray, other: np.ndarray) -> bool:
    """Each engine starts a large fit from its own subsample, and stops at the stated accuracy."""
    estimates, errors = (np.abs(one - other) / other[:, 1:]).max(axis=0)
    return bool(estimates <= 1e-3 and errors <= 1e-5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the generated data are kept")
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 5_000_000])
    parser.add_argument("--jobs", nargs="+", default=["mean_by", "median_by", "logit"])
    parser.add_argument("--data", help="other files with the same columns")
    parser.add_argument("--connect", action="store_true", help="go through Spark Connect")
    arguments, failed = parser.parse_args(), False
    spark = start(arguments.connect)
    watched(sizes := [])
    for rows in arguments.rows:
        files = arguments.data or survey_files(arguments.folder.absolute(), rows)
        for name in arguments.jobs:
            sizes.clear()
            before, begun = counters(), time.perf_counter()
            found = JOBS[name].run(spark.read.parquet(files))
            seconds, (jobs, shuffled) = time.perf_counter() - begun, counters() - before
            one, other = (
                r.table["estimate", "se"].to_numpy() for r in (found, JOBS[name].run(files))
            )
            gap = np.abs(one / other - 1).max()
            agrees = within_convergence(one, other) if isinstance(found, sd.Fit) else gap <= 1e-8
            failed |= not agrees
            print(
                f"{name}, {rows:,} rows: {seconds:.0f} s, {jobs} jobs, {passes(found.sql)} passes, "
                f"{shuffled / 1e6:.1f} MB shuffled, {sum(sizes) / 1e3:.0f} kB returned; "
                f"differs from DuckDB by {gap:.0e}",
                flush=True,
            )
    spark.stop()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
