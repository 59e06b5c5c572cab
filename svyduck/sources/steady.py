"""Whether SQL is known to give the same values at every run. What is not listed here is not."""

import re
from collections.abc import Collection

from sqlglot import Dialect, TokenType
from sqlglot.errors import SqlglotError

from svyduck.sources.statements import ROW_MAKERS, defined_names, nodes_in, table_name

_NUMBERS = """abs acos acosh asin asinh atan atan2 atanh cbrt ceil ceiling cos cosh cot degrees
    divide even exp factorial fdiv floor fmod gamma gcd greatest isfinite isinf isnan lcm least
    lgamma ln log log10 log2 mod pi pow power radians round round_even sign sin sinh sqrt tan tanh
    trunc xor bit_count"""
_TEXT = """ascii chr concat concat_ws contains ends_with format hash instr lcase left len length
    lower lpad ltrim md5 nfc_normalize position prefix printf regexp_extract regexp_full_match
    regexp_matches regexp_replace repeat replace reverse right rpad rtrim sha1 sha256 split_part
    starts_with str_split string_split strip_accents strlen strpos substr substring suffix
    translate trim ucase upper"""
_DATES = """date_add date_diff date_part date_sub date_trunc datediff datepart datetrunc day dayname
    dayofmonth dayofweek dayofyear decade epoch epoch_ms extract hour isodow isoyear last_day
    make_date make_time make_timestamp minute month monthname quarter second strftime strptime
    to_days to_hours to_minutes to_months to_seconds to_weeks to_years try_strptime week weekday
    year"""
_OTHERS = """cast coalesce columns enum_code error if ifnull list_contains list_extract
    list_position list_value nullif row struct_extract struct_pack try try_cast typeof unnest"""
_AGGREGATES = """arg_max arg_min avg bool_and bool_or count count_if count_star cume_dist dense_rank
    fsum lag lead max max_by mean median min min_by ntile percent_rank product quantile_cont
    quantile_disc rank row_number stddev stddev_pop stddev_samp sum var_pop var_samp variance"""
_OURS = "c cdf clip cut i ifelse ns offset phase1_sum poly quantile rcs strata surv xtile"
_FUNCTIONS = ROW_MAKERS.union(
    *(names.split() for names in (_NUMBERS, _TEXT, _DATES, _OTHERS, _AGGREGATES, _OURS))
)
# SQL calls these without brackets.
_BARE_CALL = re.compile(r"current_\w+|localtime(stamp)?|(session_)?user", re.IGNORECASE)
_DUCKDB = Dialect.get_or_raise("duckdb")
_NAMES = (TokenType.VAR, TokenType.IDENTIFIER)


def is_steady_text(text: str) -> bool:
    """For a variable, a condition or a formula."""
    try:
        tokens = _DUCKDB.tokenize(text)
    except SqlglotError:  # then it is not SQL, but perhaps a category with an apostrophe
        return "(" not in text and not _BARE_CALL.search(text)
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.token_type != TokenType.STRING and _BARE_CALL.fullmatch(token.text):
            return False
        is_call = following is not None and following.token_type == TokenType.L_PAREN
        if is_call and token.token_type in _NAMES and token.text.lower() not in _FUNCTIONS:
            return False
    return True


def is_steady_query(sql: str, sources: Collection[str]) -> bool:
    """For a SELECT, which must also read nothing but its named sources, and all of those."""
    if (nodes := nodes_in(sql)) is None:
        return False
    tables = {*map(str.casefold, sources), *defined_names(nodes)}
    for node in nodes:
        name = str(node.get("function_name", "")).lower()
        if name.isidentifier() and name not in _FUNCTIONS:
            return False
        if node.get("sample") or _BARE_CALL.fullmatch(".".join(node.get("column_names", []))):
            return False
        if node.get("type") == "BASE_TABLE":
            table = table_name(node).casefold()
            if table not in tables or "." in table:
                return False
    return True
