"""The formats that make a number a date or a time in SAS, Stata and SPSS, by their whole names."""

import re
from dataclasses import dataclass
from datetime import date

from svyduck.expressions.quoting import array
from svyduck.sources.formats.identify import SPSS, STATA

_SAS_DATE = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]"
    r"|YEAR|YYMON|WEEK[UVW]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA"
    r"|NLDATE[LMSW]?|EURDF(DD|DE|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENT = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNZX]|NLDATM[LMSW]?"
)
_SAS_TIME = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]|NLTIME"
# The months at whose start a leap second had just been added. Stata's %tC counts them.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Calendar:
    """A number of `unit` seconds since `epoch`, to be read as a DATE, TIMESTAMP or TIME."""

    type: str
    unit: float = 1
    epoch: date = date(1960, 1, 1)
    has_leap_seconds: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """The numbers from the first up to the second can be read so."""
        if self.type == "TIME":
            return 0, _SECONDS_A_DAY
        first, last = ((day - self.epoch).days for day in (date.min, date.max))
        return first * _SECONDS_A_DAY / self.unit, (last + 1) * _SECONDS_A_DAY / self.unit

    def sql(self, number: str) -> str:
        if self.type == "DATE":
            days = f"CAST(floor({number} / {_SECONDS_A_DAY / self.unit}) AS INTEGER)"
            return f"(DATE '{self.epoch}' + {days})"
        if self.has_leap_seconds:
            months = (date.fromisoformat(f"{month}-01") for month in _LEAPS.split())
            ends = [
                1000 * ((m - self.epoch).days * _SECONDS_A_DAY + k) for k, m in enumerate(months)
            ]
            passed = f"len(list_filter({array(map(str, ends))}, lambda leap: leap < {number}))"
            number = f"({number} - 1000 * {passed})"
        start = "TIME '00:00:00'" if self.type == "TIME" else f"TIMESTAMP '{self.epoch}'"
        return f"({start} + to_microseconds(CAST({number} * {self.unit * 1e6} AS BIGINT)))"


def calendar_of(kind: str, display_format: str | None) -> Calendar | None:
    """None for a plain number. Stata's years, quarters, months and weeks stay numbers too."""
    display_format = display_format or ""
    if kind == STATA:
        if re.match(r"%-?t?d", display_format):
            return Calendar("DATE", _SECONDS_A_DAY)
        if clock := re.match(r"%-?t([cC])", display_format):
            return Calendar("TIMESTAMP", 1e-3, has_leap_seconds=clock[1] == "C")
        return None
    name = re.sub(r"\d*(\.\d*)?$", "", display_format.upper())
    patterns = {"DATE": _SAS_DATE, "TIMESTAMP": _SAS_MOMENT, "TIME": _SAS_TIME}
    if kind == SPSS:
        patterns = {"DATE": "[AEJS]?DATE|QYR|MOYR|WKYR", "TIMESTAMP": "DATETIME|YMDHMS"}
        patterns["TIME"] = "[DM]?TIME"
    for sql_type, pattern in patterns.items():
        if re.fullmatch(pattern, name):
            if kind == SPSS:
                return Calendar(sql_type, epoch=date(1582, 10, 14))
            return Calendar(sql_type, _SECONDS_A_DAY if sql_type == "DATE" else 1)
    return None
