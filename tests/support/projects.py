"""A job file in a folder, to be run and looked at."""

import json

import polars as pl
from typer.testing import CliRunner

from svyduck.jobs.cli import app


class Project:
    def __init__(self, folder):
        self.folder, self.job = folder, folder / "job.yml"

    def __call__(self, text=None, *options, command="run"):
        if text is not None:
            self.job.write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, [command, str(self.job), *options], catch_exceptions=False)

    def table(self, name):
        return pl.read_parquet(self.folder / "results" / f"{name}.parquet")

    @property
    def results(self):
        return json.loads((self.folder / "results" / "run_results.json").read_text())

    @property
    def statuses(self):
        return {one["name"]: one["status"] for one in self.results["results"]}
