"""All that a design object holds."""

from dataclasses import dataclass, field

from svyduck.designs.base import SamplingPlan
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.sources.base import Source
from svyduck.sources.memory import Memory


@dataclass(frozen=True)
class DesignSpec:
    """Where the rows are, how they were sampled, and the domain. It holds no data of its own."""

    source: Source
    engine: DuckDB
    plan: SamplingPlan
    conditions: tuple[str, ...] = ()
    memory: Memory = field(default_factory=Memory, compare=False)
