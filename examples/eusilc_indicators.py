"""The EU's poverty and inequality indicators: python examples/eusilc_indicators.py FILE

FILE has EU-SILC's person rows: the region db040, the household db030, the weight rb050, and the
equivalised disposable income eqIncome. The poverty line is the whole country's.
"""

import sys

import svyduck as sd

people = sd.Design(sys.argv[1], strata="db040", psu="db030", weight="rb050")
line = "0.6 * median(eqIncome) OVER ()"
indicators = {
    "At risk of poverty, %": f"100 * avg(eqIncome < {line})",
    "Median poverty gap, %": f"100 - 100 * median(eqIncome) FILTER (eqIncome < {line}) / ({line})",
    "S80/S20": "sum(eqIncome * (eqIncome > quantile(eqIncome, 0.8)))"
    " / sum(eqIncome * (eqIncome <= quantile(eqIncome, 0.2)))",
    "Gini, %": "200 * avg(eqIncome * cdf(eqIncome)) / avg(eqIncome) - 100",
}
print(people.estimate(indicators | {"Poverty line": line}).format(title="The whole country"))
print(people.estimate(indicators, by="db040").format(labels={"db040": "Region"}, title="By region"))
