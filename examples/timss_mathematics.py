"""A country's mean score in TIMSS 2011: python examples/timss_mathematics.py STUDENT_FILE

The file has the fourth grade's weights, jackknife zones and five plausible values in mathematics.
For Austria, the published score is 508 with a standard error of 2.6.
"""

import sys

import svyduck as sd

students = sd.preset("timss-2011", sys.argv[1]).plausible_values(math=r"ASMMAT\d+")
score = students.mean("math").table.row(0, named=True)
print(f"{score['estimate']:.0f} ({score['se']:.1f})")
