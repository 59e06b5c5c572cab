# The same paper as nhanes_mortality.py. It is written to results/paper.docx beside this file.
#   svyduck run examples/nhanes_mortality.yml --var file=/path/to/nhanes_mortality.parquet
title: Family income and death in NHANES 2003-2006
vars:
  file: nhanes_mortality.parquet
  death: Surv(years, MORTSTAT)
  others: RIDAGEYR + race + smoking + rcs(BMXBMI, 3)

designs:
  adults:
    source: ${file}
    strata: SDMVSTRA
    psu: SDMVPSU
    weight: WTMEC4YR
    steps:
      - assign:
          years: PERMTH_EXM / 12
          race: >
            CASE RIDRETH1 WHEN 3 THEN 'White' WHEN 4 THEN 'Black' WHEN 5 THEN 'Other'
            WHEN 1 THEN 'Hispanic' WHEN 2 THEN 'Hispanic' END
          smoking: >
            CASE WHEN SMQ020 = 2 THEN 'Never' WHEN SMQ040 = 3 THEN 'Former'
            WHEN SMQ040 < 3 THEN 'Current' END
      - where:
          - RIDAGEYR >= 20
          - years IS NOT NULL AND INDFMPIR IS NOT NULL
          - BMXBMI IS NOT NULL AND smoking IS NOT NULL
      - assign:
          quarter: xtile(INDFMPIR, 4)

labels:
  INDFMPIR: Income-to-poverty ratio
  quarter: Income quarter
  RIDAGEYR: Age, years
  RIAGENDR: Sex
  RIAGENDR[1]: Men
  RIAGENDR[2]: Women
  BMXBMI: Body mass index
  race: Race and ethnicity
  smoking: Smoking
  years: Years since examination
  Age_and_sex: Age and sex
  Fully_adjusted: Fully adjusted

analyses:
  Crude:
    design: adults
    cox: ${death} ~ C(quarter)
  Age_and_sex:
    design: adults
    cox: ${death} ~ C(quarter) + RIDAGEYR + C(RIAGENDR)
  Fully_adjusted:
    design: adults
    cox: ${death} ~ C(quarter) + ${others} + C(RIAGENDR)
  table1:
    title: Table 1. Characteristics of adults, by family income
    design: adults
    summary: {variables: [RIDAGEYR, C(RIAGENDR), race, smoking, BMXBMI], by: quarter}
  table2:
    title: Table 2. Hazard of death, by family income
    from: [Crude, Age_and_sex, Fully_adjusted]
    compare: {exp: true, terms: quarter}
  trend:
    title: Table 3. Test for a trend across the quarters
    design: adults
    cox: ${death} ~ quarter + ${others} + C(RIAGENDR)
    test: quarter
  spline:
    title: Figure 1. Hazard of death, against the poverty line
    design: adults
    cox: ${death} ~ rcs(INDFMPIR, 3) + ${others} + C(RIAGENDR)
    curve: {x: INDFMPIR, reference: 1}
    exp:
  by_sex:
    title: Figure 2. Hazard per unit of income, by sex
    design: adults
    cox:
      formula: ${death} ~ INDFMPIR + ${others}
      by: RIAGENDR
    exp:
    format: {terms: INDFMPIR}
  curves:
    title: Figure 3. Survival, by family income
    design: adults
    survival: {time: years, event: MORTSTAT, by: quarter}

output:
  document: paper.docx
  workbook: paper.xlsx
