"""Family income and death in NHANES 2003-2006: python examples/nhanes_mortality.py FILE [OUT.docx]

FILE has both cycles, with their linked deaths and the four-year weight WTMEC4YR.
"""

import sys

import svyduck as sd

path, out = [*sys.argv[1:], "paper.docx"][:2]
everyone = sd.Design(path, strata="SDMVSTRA", psu="SDMVPSU", weight="WTMEC4YR").assign(
    years="PERMTH_EXM / 12",
    race="CASE RIDRETH1 WHEN 3 THEN 'White' WHEN 4 THEN 'Black' WHEN 5 THEN 'Other' "
    "WHEN 1 THEN 'Hispanic' WHEN 2 THEN 'Hispanic' END",
    smoking="CASE WHEN SMQ020 = 2 THEN 'Never' WHEN SMQ040 = 3 THEN 'Former' "
    "WHEN SMQ040 < 3 THEN 'Current' END",
)
known = " AND ".join(f"{name} IS NOT NULL" for name in ["years", "INDFMPIR", "BMXBMI", "smoking"])
adults = everyone.where(f"RIDAGEYR >= 20 AND {known}").assign(quarter="xtile(INDFMPIR, 4)")
labels = {
    "INDFMPIR": "Income-to-poverty ratio",
    "quarter": "Income quarter",
    "RIDAGEYR": "Age, years",
    "RIAGENDR": "Sex",
    "RIAGENDR[1]": "Men",
    "RIAGENDR[2]": "Women",
    "BMXBMI": "Body mass index",
    "race": "Race and ethnicity",
    "smoking": "Smoking",
    "years": "Years since examination",
}


def cox(terms, **options):
    return adults.cox(f"Surv(years, MORTSTAT) ~ {terms}", **options)


others = "RIDAGEYR + race + smoking + rcs(BMXBMI, 3)"
models = {
    "Crude": cox("C(quarter)"),
    "Age and sex": cox("C(quarter) + RIDAGEYR + C(RIAGENDR)"),
    "Fully adjusted": cox(f"C(quarter) + {others} + C(RIAGENDR)"),
}
first = adults.summary(["RIDAGEYR", "C(RIAGENDR)", "race", "smoking", "BMXBMI"], by="quarter")
trend = cox(f"quarter + {others} + C(RIAGENDR)").test("quarter")
spline = cox(f"rcs(INDFMPIR, 3) + {others} + C(RIAGENDR)").curve("INDFMPIR", reference=1).exp()
by_sex = cox(f"INDFMPIR + {others}", by="RIAGENDR").exp()
curves = adults.survival("years", "MORTSTAT", by="quarter")
ratios, plain = sd.compare(models, exp=True, terms="quarter"), {"labels": labels, "title": ""}
paper = {
    "Table 1. Characteristics of adults, by family income": first.format(labels=labels),
    "Table 2. Hazard of death, by family income": ratios.format(labels=labels),
    "Table 3. Test for a trend across the quarters": trend.format(labels=labels),
    "Figure 1. Hazard of death, against the poverty line": spline.plot(**plain),
    "Figure 2. Hazard per unit of income, by sex": by_sex.plot(terms="INDFMPIR", **plain),
    "Figure 3. Survival, by family income": curves.plot(**plain),
}
sd.save(paper, out)
