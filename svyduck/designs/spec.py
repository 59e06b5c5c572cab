"""All that a design object holds."""

from dataclasses import dataclass, field

from svyduck.designs.base import SamplingPlan
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.expressions.derivations import Derivation
from svyduck.sources.base import Source
from svyduck.sources.memory import Memory


@dataclass(frozen=True)
class DesignSpec:
    """Where the rows are, how they were sampled, and what was derived. It holds no data."""

    source: Source
    engine: DuckDB
    plan: SamplingPlan
    derivations: tuple[Derivation, ...] = ()
    memory: Memory = field(default_factory=Memory, compare=False)
