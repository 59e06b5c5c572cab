import os

# The tests run side by side, so threads for small matrices would only wait on one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest
from design_cases import KINDS
from hypothesis import HealthCheck, settings
from surveys import make_survey

from svyduck.engines.duckdb_session import DuckDBSession

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=2)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def survey():
    return make_survey(strata=12)


@pytest.fixture(scope="session")
def design(survey):
    return survey.design()


def marked(kind):
    is_usual = kind in ("multistage", "adjusted replicates")
    return pytest.param(kind, marks=[] if is_usual else [pytest.mark.rare_design])


@pytest.fixture(scope="module", params=[marked(kind) for kind in KINDS])
def case(request):
    """Each kind of design in turn."""
    return KINDS[request.param]()


@pytest.fixture
def fetched(monkeypatch):
    """The number of values in each result that leaves the engine."""
    sizes, run = [], DuckDBSession._run

    def counting(session, work):
        result = run(session, work)
        if hasattr(result, "num_rows"):
            sizes.append(result.num_rows * result.num_columns)
        elif isinstance(result, list):
            sizes.append(sum(map(len, result)))
        elif isinstance(result, dict):
            sizes.append(sum(map(len, result.values())))
        return result

    monkeypatch.setattr(DuckDBSession, "_run", counting)
    return sizes
