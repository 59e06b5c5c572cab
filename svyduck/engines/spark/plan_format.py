"""The form of DuckDB's plans that can be translated. It is no public format, and may change.

A key that the translation does not know might change a statement's meaning, so it is refused.
"""

import duckdb

from svyduck.engines.spark.values import Json, untranslatable
from svyduck.errors import SvyduckError

_VERSION = "2.0"
_KNOWN = """
    aggregate_index aggregate_type alias allow_out_of_order arg_orders arguments bound_columns
    boundary case_checks catalog check_overflow child child_type child_types children chunk_types
    class column_count column_indexes comparison condition conditions constant_integer
    constant_percentage cte_index ctename delim_flipped direction distinct distinct_targets
    distinct_type distinct_validity duplicate_eliminated_columns else_expr end end_expr
    exclude_clause expr_types expression expression_class expressions extension_info
    extra_info field file_filter_expressions file_filters filter filtered_files filters first
    function_data function_name group_index grouping_functions grouping_sets groupings_index
    groups has_index has_pushed_projection has_serialize id ignore_nulls index index_type
    input_table_names input_table_types is_create_index is_default_cast is_index_scan is_null
    is_operator join_type kind left limit_val literal lower lower_inclusive mark_index
    mark_types materialize names null_order offset_type offset_val order_by order_bys
    order_casts order_type orders ordinality_idx parameters partitions path
    positional_arguments qname qualified_name
    query_location query_location_length result_casts result_ids return_type returned_types
    right row_group_order_options scale scan_partition_indices schema second setop_all
    source_ordinality sql_range_end sql_range_end_boundary sql_range_order_casts
    sql_range_order_type sql_range_start sql_range_start_boundary start start_expr
    state_export table table_filters table_filters_by_projection table_index text then_expr
    total_files try_cast type type_info unnest_index unpruned_offset upper upper_inclusive
    value values values_count when_expr width window_index
"""
# These are always there, and the translation is right only where they are empty.
_EMPTY = """
    at_clause child_indexes collation default_expr is_recurring left_projection_map
    multi_column_filters named_arguments named_parameters offset_expr projected_input
    projection_ids projection_map projections right_projection_map sample_options
"""
_KNOWN_KEYS, _EMPTY_KEYS = frozenset(_KNOWN.split()), frozenset(_EMPTY.split())


def check_version() -> None:
    if not duckdb.__version__.startswith(f"{_VERSION}."):
        raise SvyduckError(
            f"Statements reach Spark by way of the plans of DuckDB {_VERSION}, but this is DuckDB "
            f"{duckdb.__version__}. Install 'duckdb=={_VERSION}.*', or svyduck's extra 'spark'."
        )


def check_keys(plan: Json) -> None:
    waiting: list[object] = [plan]
    while waiting:
        part = waiting.pop()
        if isinstance(part, list):
            waiting += part
        elif isinstance(part, dict):
            for key in part.keys() - _KNOWN_KEYS:
                if key not in _EMPTY_KEYS or part[key]:
                    raise untranslatable(f"A statement whose plan has {key!r}")
            waiting += part.values()
