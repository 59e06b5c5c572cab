{# For each prediction mu in each curve: the weight of the cases that have it, the share of the
   controls below it and that of the cases above it. Ties count as half. #}
SELECT curve, mu, cases,
  sum(cases) OVER whole AS all_cases,
  sum(controls) OVER whole AS all_controls,
  (sum(controls) OVER rising - controls / 2) / sum(controls) OVER whole AS controls_below,
  1 - (sum(cases) OVER rising - cases / 2) / sum(cases) OVER whole AS cases_above
FROM (
  SELECT curve, mu, sum(weight * y) AS cases, sum(weight * (1 - y)) AS controls
  FROM (SELECT {{ curve }} AS curve, mu, y, {{ weight }} AS weight FROM {{ rows }})
  GROUP BY curve, mu
)
WINDOW whole AS (PARTITION BY curve),
  rising AS (PARTITION BY curve ORDER BY mu ASC ROWS UNBOUNDED PRECEDING)
