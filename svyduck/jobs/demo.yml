# Run this with `svyduck run job.yml`. Paths are relative to this file.
version: 1
title: Obesity and survival in a made-up health survey
description: Adults in 60 clusters, with weights raked to the population by sex and region.
vars:
  youngest: 20            # change it with --var youngest=65

designs:
  everyone:
    source: survey.parquet
    strata: stratum
    psu: psu
    weight: weight
  adults:
    extends: everyone
    rake:
      margins:
        sex: {female: 32e6, male: 30e6}
        region: regions.csv
    where: age >= ${youngest}

analyses:
  table1:
    title: Table 1. Characteristics, by sex
    design: adults
    summary: {variables: [age, bmi, income, race, obese], by: sex, numbers: {income: median}}
    flag: nchs
  bmi:
    title: Table 2. Mean body mass index, by region and sex
    design: adults
    mean: {y: bmi, by: [region, sex]}
    checks: {max_cv: 0.05, min_n: 30}
  model:
    design: adults
    glm: {formula: obese ~ I(age / 10) + sex + race, family: binomial}
  odds_ratios:
    title: Table 3. Odds of obesity
    from: model
    exp:
    format: {labels: {age / 10: "age, per 10 years"}}
  curve:
    title: Figure 1. Hazard of death, by body mass index
    description: Against a BMI of 25, and adjusted for age and sex.
    design: adults
    cox: Surv(years, died) ~ rcs(bmi, 4) + age + sex
    curve: {x: bmi, reference: 25}
    exp:

output: results
