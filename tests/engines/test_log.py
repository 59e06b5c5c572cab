"""The statements that are shown for one of several analyses that shared a reading."""

import pytest

from svyduck.engines.duckdb_session import unique_name
from svyduck.engines.log import without


@pytest.mark.parametrize("label", ["factors", "unit_sums"])
def test_a_table_that_another_analysis_made_is_kept_if_it_is_used(label):
    used, unused = unique_name(label), unique_name(label)
    made = [f"CREATE TEMPORARY TABLE {name} AS SELECT 1" for name in (used, unused)]
    own = f"SELECT * FROM {used}"
    assert without([*made, own], others={0, 1}) == (made[0], own)
