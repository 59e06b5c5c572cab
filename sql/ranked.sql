{# The rows, with sums over those that have a lower value of `ranked`, or a higher. Ties count half. #}
SELECT *
  {% for name, column in below.items() %}
  , CASE WHEN ranked IS NOT NULL
    THEN sum(w * {{ column }}) OVER through - sum(w * {{ column }}) OVER tied / 2 END AS {{ name }}
  {% endfor %}
  {% for name, column in above.items() %}
  , is_ranked * (sum(w * {{ column }}) OVER everyone - sum(w * {{ column }}) OVER through
    + sum(w * {{ column }}) OVER tied / 2) AS {{ name }}
  {% endfor %}
FROM {{ rows }}
WINDOW through AS (PARTITION BY {{ scope }} ORDER BY ranked NULLS LAST),
  tied AS (PARTITION BY {{ scope }} ORDER BY ranked NULLS LAST RANGE BETWEEN CURRENT ROW AND CURRENT ROW),
  everyone AS (PARTITION BY {{ scope }})
