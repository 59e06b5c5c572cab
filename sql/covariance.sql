{# One stage's part of the covariance of totals, from entries.sql: (i, j, covariance), i <= j.

   A stratum adds multiplier * (sum of d d' - (sum of d)(sum of d)' / units), which is the same
   for d = total - any constant. An entry found in every unit is first centred on its stratum
   mean, so no digits cancel. One that some unit lacks is left alone: it cannot be nearly
   constant, and the missing zeros need no rows. #}
{% from "units.sql" import lonely_deviations, unit_totals %}
{% set same = ["stratum_id"] + split %}
WITH units AS ({{ unit_totals(totals, stage, unit, split, is_summed) }}),
shifted AS (
{% if not shares_work %}
  {# The join below is faster than this window, but uses the units twice. #}
  SELECT *, total - CASE WHEN count(*) OVER same = units THEN avg(total) OVER same ELSE 0 END AS d
  FROM units
  WINDOW same AS (PARTITION BY {{ same | commas }}, entry)
{% else %}
  SELECT units.*, total - shift AS d
  FROM units
  JOIN (
    SELECT {{ same | commas }}, entry, CASE WHEN count(*) = max(units) THEN avg(total) ELSE 0 END AS shift
    FROM units
    GROUP BY {{ same | commas }}, entry
  ) USING ({{ same | commas }}, entry)
{% endif %}
),
strata AS (
  SELECT {{ same | commas }}, entry, -multiplier / units AS multiplier, sum(d) AS d
  FROM shifted
  GROUP BY {{ same | commas }}, entry, multiplier, units
){% if adjust %},
lonely AS ({{ lonely_deviations(totals, stage, split) }}){% endif %}

{% macro products(table, keys, sign=1) %}
{% if dense %}
  {# Each entry becomes a list over a block of units, and a pair of entries one inner product. #}
  (
    WITH places AS (
      SELECT *, row_number() OVER (ORDER BY {{ keys | commas }}) AS place FROM (SELECT DISTINCT {{ keys | commas }} FROM {{ table }})
    ),
    vectors AS (
      SELECT place // 512 AS block, entry, list(coalesce(sqrt(abs(multiplier)) * d, 0) ORDER BY place) AS v
      FROM places
      CROSS JOIN (SELECT DISTINCT entry FROM {{ table }})
      LEFT JOIN {{ table }} USING ({{ keys | commas }}, entry)
      GROUP BY 1, 2
    )
    SELECT a.entry AS i, b.entry AS j, {{ sign }} * list_inner_product(a.v, b.v) AS product
    FROM vectors AS a
    JOIN vectors AS b USING (block)
    WHERE a.entry <= b.entry
  )
{% else %}
  SELECT a.entry AS i, b.entry AS j, a.multiplier * a.d * b.d AS product
  FROM {{ table }} AS a
  JOIN {{ table }} AS b USING ({{ keys | commas }})
  WHERE a.entry <= b.entry
{% endif %}
{%- endmacro %}
{# The remainders change nothing, but let DuckDB index an array instead of hashing. #}
SELECT i % {{ size }} AS i, j % {{ size }} AS j, sum(product) AS covariance
FROM (
{{ products("strata", same, -1) }}
{% if unit %}
  UNION ALL
{{ products("shifted", same + unit) }}
{% endif %}
{% if adjust %}
  UNION ALL
{{ products("lonely", same) }}
{% endif %}
)
GROUP BY 1, 2
