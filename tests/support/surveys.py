"""Made-up samples, each with its design as svyduck and as the dense calculation take it."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from dense import Level
from hypothesis import strategies as st

import svyduck as sd


@dataclass(repr=False)
class Survey:
    frame: pl.DataFrame
    options: dict
    levels: list

    def design(self, frame=None, **options):
        return sd.Design(self.frame if frame is None else frame, **self.options | options)

    def __getitem__(self, column):
        return self.frame[column].to_numpy()

    @property
    def lonely(self):
        return self.options["lonely"]

    def __repr__(self):
        return f"Survey({len(self.frame)} rows, {self.options})"


def make_survey(seed=0, stages=1, clustered=True, fpc=False, lonely="error", strata=6):
    """Labels repeat across strata and units. With a lonely rule, some strata have one unit."""
    random = np.random.default_rng(seed)
    rows = [{}]
    for stage in range(1, stages + 1):
        grown = []
        rows_are_units = stage == stages and not clustered
        for parent in rows:
            for stratum in range(strata if stage == 1 else random.integers(1, 3)):
                alone = lonely != "error" and stratum % 3 == 1
                most = 40 if rows_are_units and stages == 1 else 4
                n = 1 if alone else random.integers(max(2, most // 2), most + 1)
                size = n * 1.0 if random.random() < 0.15 and stratum else n + random.integers(1, 9)
                here = {f"h{stage}": stratum, f"size{stage}": float(size)}
                grown += [parent | here | {f"u{stage}": unit} for unit in range(n)]
        rows = grown
    if clustered:
        rows = [row for row in rows for _ in range(random.integers(1, 20 // stages**2 + 2))]
    n = len(rows)
    frame = pl.DataFrame(rows)
    x, z = random.normal(size=n), random.uniform(size=n)
    group = random.choice(["a", "b", "c"], n)
    effect = random.normal(0, 0.3, (strata, 41))[frame["h1"], frame["u1"]]
    eta = 0.3 * x + 0.4 * (group == "b") + effect
    frame = frame.with_columns(
        w=random.uniform(1, 5, n),
        x=x,
        z=z,
        group=group,
        side=random.choice(["left", "right"], n),
        y=3 + eta + random.normal(size=n),
        event=(random.uniform(size=n) < 1 / (1 + np.exp(-eta))).astype(int),
        count=random.poisson(np.exp(1 + eta / 2)),
        amount=random.gamma(8, np.exp(eta / 4) / 8),
    )[random.permutation(n)]

    def unit(stage):
        return None if stage == stages and not clustered else f"u{stage}"

    def size(stage):
        return f"size{stage}" if fpc else None

    later = [sd.Stage(unit=unit(s), strata=f"h{s}", fpc=size(s)) for s in range(2, stages + 1)]
    options = {"weight": "w", "strata": "h1", "psu": unit(1), "fpc": size(1), "lonely": lonely}
    levels = [
        Level(
            frame[f"h{s}"].to_numpy(),
            frame[f"u{s}"].to_numpy(),
            frame[f"size{s}"].to_numpy() if fpc else np.full(n, np.inf),
        )
        for s in range(1, stages + 1)
    ]
    return Survey(frame, options | {"substages": later}, levels)


surveys = st.builds(
    make_survey,
    seed=st.integers(0, 10_000),
    stages=st.integers(1, 3),
    clustered=st.booleans(),
    fpc=st.booleans(),
    lonely=st.sampled_from(["error", "certainty", "adjust", "average"]),
)


def assert_close(got, want, rtol=1e-8):
    """Relative to the largest value, since covariances pass through zero."""
    want = np.asarray(want, dtype=float)
    got = got.to_numpy() if isinstance(got, pl.Series) else got
    np.testing.assert_allclose(got, want, rtol=rtol, atol=rtol * np.nanmax(np.abs(want)) / 100)
