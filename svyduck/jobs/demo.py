"""A small working project, with a made-up health survey."""

from pathlib import Path

import numpy as np
import polars as pl

from svyduck.atomic import replacing
from svyduck.errors import SvyduckError

_REGIONS = "region,total\neast,15000000\nnorth,17000000\nsouth,16000000\nwest,14000000\n"


def write_project(folder: Path) -> Path:
    """Returns the job file. A demo that is already there is left as the user has it."""
    names = ("survey.parquet", "regions.csv", "job.yml")
    survey, regions, job = (folder / name for name in names)
    present = [path for path in (survey, regions, job) if path.exists()]
    if len(present) == len(names):
        return job
    if present:
        raise SvyduckError(f"{present[0]} exists, and would be overwritten. Give another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SvyduckError(f"{folder} cannot be made: {error.strerror}.") from None
    with replacing(job) as new_job, replacing(regions) as new_regions, replacing(survey) as rows:
        _made_up_survey().write_parquet(rows)
        new_regions.write_text(_REGIONS, encoding="utf-8")
        new_job.write_bytes(Path(__file__).with_name("demo.yml").read_bytes())
    return job


def _made_up_survey(rows: int = 12_000) -> pl.DataFrame:
    random = np.random.RandomState(1983)  # its stream is frozen, so the manual's figures hold
    stratum, psu = random.randint(1, 31, rows), random.randint(1, 3, rows)
    neighbourhood = random.normal(0, 0.6, (31, 3))[stratum, psu]
    age = random.randint(18, 91, rows)
    male = random.rand(rows) < 0.49
    race = random.choice(4, rows, p=[0.15, 0.2, 0.25, 0.4])
    bmi = 26.5 + 0.03 * age - 0.5 * male + np.array([-2.5, 1.5, 1, 0])[race] + neighbourhood
    bmi = np.round(bmi + random.normal(0, 5, rows), 1)
    survey = pl.DataFrame(
        {
            "stratum": stratum,
            "psu": psu,
            "weight": np.round(random.lognormal(8, 0.4, rows) * np.where(race == 3, 2.5, 1)),
            "region": np.array(["east", "north", "south", "west"])[stratum % 4],
            "age": age,
            "sex": np.where(male, "male", "female"),
            "race": np.array(["asian", "black", "hispanic", "white"])[race],
            "income": np.round(random.lognormal(10.7 - neighbourhood / 3, 0.7)),
            "bmi": bmi,
            "obese": bmi >= 30,
            "visits": random.poisson(np.exp(0.012 * age + 0.02 * (bmi - 28))),
        }
    )
    log_hazard = -4.6 + 0.06 * (age - 50) + 0.35 * male + 0.003 * (bmi - 26) ** 2
    lifetime = random.exponential(np.exp(-log_hazard - neighbourhood / 3))
    followed = random.uniform(10, 15, rows)
    years = np.ceil(10 * np.minimum(lifetime, followed)) / 10
    return survey.with_columns(years=years, died=lifetime < followed)
