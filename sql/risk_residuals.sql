{# By band and by whether a row fails there: its score residual is
     (event - risk * exposure) * x + risk * level - (event - risk * cumulative) * mean.
   `level` sums each earlier band's hazard times the gap between its mean and this one's. #}
{% set sets = (by + ["risk_set"]) | commas %}
WITH levels AS (
  SELECT *, sum(hazard * mean{{ " + drift * gap" if efron }}) OVER rising - (earlier + hazard) * mean AS level
  FROM {{ means }}
  WINDOW rising AS (PARTITION BY {{ sets }}, entry ORDER BY band ROWS UNBOUNDED PRECEDING)
)
SELECT {{ sets }}, band, fails
  {% for j in entries %}
  , max(CASE WHEN entry = {{ j }} THEN mean END) AS mean{{ j }},
    max(CASE WHEN entry = {{ j }} THEN own_level END) AS level{{ j }}
  {% endfor %}
FROM (
  SELECT *, level{{ " - fails * spread * gap" if efron }} AS own_level
  FROM levels
  CROSS JOIN (SELECT unnest([0e0, 1e0]) AS fails)
)
GROUP BY {{ sets }}, band, fails
