"""Design-based statistics for complex surveys, computed inside the database.

The names below are the public API. The modules that they come from are private.
"""

from svyduck.api.designs import Design, PPSDesign, ReplicateDesign
from svyduck.api.pooling import pool
from svyduck.api.presets import preset
from svyduck.api.publishing import compare, save
from svyduck.api.survey import Survey
from svyduck.designs.stages import Stage
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.errors import (
    ConvergenceError,
    DesignError,
    ExpressionError,
    SourceError,
    SvyduckError,
)
from svyduck.models.fit import Fit
from svyduck.models.loglinear.model import Loglinear
from svyduck.models.survival.cox import Cox
from svyduck.models.survival.curves import SurvivalCurves
from svyduck.results.comparison import Comparison
from svyduck.results.correspondence import Correspondence
from svyduck.results.crosstab import Crosstab
from svyduck.results.description import Description
from svyduck.results.estimates import Estimates
from svyduck.results.formatted import FormattedTable
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.summary import Summary
from svyduck.results.variance_function import VarianceFunction, gvf
from svyduck.sources.files import read
from svyduck.sources.query import query

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "ConvergenceError",
    "Correspondence",
    "Cox",
    "Crosstab",
    "Description",
    "Design",
    "DesignError",
    "DuckDB",
    "Estimates",
    "ExpressionError",
    "Fit",
    "FormattedTable",
    "HypothesisTest",
    "Loglinear",
    "PPSDesign",
    "ReplicateDesign",
    "SourceError",
    "Stage",
    "Summary",
    "Survey",
    "SurvivalCurves",
    "SvyduckError",
    "VarianceFunction",
    "compare",
    "gvf",
    "pool",
    "preset",
    "query",
    "read",
    "save",
]


def __dir__() -> list[str]:
    return list(__all__)
