"""Times jobs against one grouped scan of their columns, and beside other packages.

Each run is a fresh process. It fails if a job passes its bound on scans, or if another package
gives other standard errors.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb
import peers
from jobs import JOBS
from survey_data import survey_files


def scan(name: str, files: str) -> tuple[float, float]:
    job, connection = JOBS[name], duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    columns = [*job.columns, "weight", *(f"rep{r + 1}" for r in range(job.replicates))]
    kinds = dict(row[:2] for row in connection.execute(f"DESCRIBE FROM '{files}'").fetchall())
    sums = [f"sum(strlen({c}))" if kinds[c] == "VARCHAR" else f"sum({c})" for c in columns]
    start = time.perf_counter()
    connection.execute(f"SELECT stratum, psu, {', '.join(sums)} FROM '{files}' GROUP BY ALL")
    connection.fetchnumpy()
    return time.perf_counter() - start, 0.0


def ours(name: str, files: str) -> tuple[float, float]:
    given, start = JOBS[name].prepare(files), time.perf_counter()
    errors = JOBS[name].run(files, *given).table["se"].sum()
    return time.perf_counter() - start, errors


def without_strata(name: str, files: str) -> float:
    """The sum of our standard errors, for a peer that knows only clusters."""
    os.environ["WITHOUT_STRATA"] = "1"
    return ours(name, files)[1]


def with_peak(work, name: str, files: str) -> tuple[float, float, float]:
    found = work(name, files)
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return *found, max(resource.getrusage(who).ru_maxrss for who in whose) / 1024


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(work, name: str, files: str, runs: int) -> tuple[float, float, float]:
    """The median seconds, the sum of the standard errors, and the peak in MB."""
    found = [apart(with_peak, work, name, files) for _ in range(runs)]
    seconds, errors, peaks = zip(*found, strict=True)
    return statistics.median(seconds), errors[0], max(peaks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the generated data are kept")
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(JOBS)}; by default all")
    parser.add_argument("--rows", type=int, help="instead of each job's own number")
    parser.add_argument("--data", help="other files with the same columns")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--memory-limit", help="for svyduck, such as 1GB")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=["svy", "glum", "lifelines", "R"],
        help="by default, all installed",
    )
    arguments, failed = parser.parse_args(), False
    if arguments.memory_limit:
        os.environ["MEMORY_LIMIT"] = arguments.memory_limit
    others = peers.installed()
    others = others if arguments.peers is None else {one: others[one] for one in arguments.peers}
    for name in arguments.jobs or JOBS:
        job = JOBS[name]
        shape = arguments.rows or job.rows, job.replicates, job.numbers
        files = arguments.data or apart(survey_files, arguments.folder, *shape)
        floor = measure(scan, name, files, arguments.runs)[0]
        seconds, errors, peak = measure(ours, name, files, arguments.runs)
        print(f"{name}: {seconds:.2f} s, {peak:.0f} MB, {seconds / floor:.1f} scans", flush=True)
        failed |= seconds > (job.most_scans or float("inf")) * floor
        for peer, work in others.items():
            if not peers.can_run(peer, name):
                continue
            theirs, their_errors, peak = measure(work, name, files, 1)
            own = apart(without_strata, name, files) if peer in peers.WITHOUT_STRATA else errors
            gap = abs(their_errors / own - 1)
            print(
                f"  {peer}: {theirs:.1f} s, {peak:.0f} MB, {theirs / seconds:.1f} times as long; "
                f"standard errors differ by {gap:.0e}",
                flush=True,
            )
            # Packages differ in their rule for a quantile, and lifelines is a little off R.
            failed |= gap > (0.02 if name == "median_by" or peer == "lifelines" else 1e-3)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
