{# By band and by whether a row fails there: its score residual is
     (event - risk * exposure) * x + risk * level - (event - risk * cumulative) * mean.
   `level` sums each earlier band's hazard times the gap between its mean and this one's. #}
{% set sets = (by + ["risk_set"]) | commas %}
WITH by_entry AS (
  SELECT *, sum(hazard * mean{{ " + drift * gap" if efron }}) OVER rising - (earlier + hazard) * mean AS level
  FROM {{ means }}
  WINDOW rising AS (PARTITION BY {{ sets }}, entry ORDER BY band ROWS UNBOUNDED PRECEDING)
)
SELECT {{ sets }}, band, fails
  {% for j in entries %}
  , means[{{ loop.index }}] AS mean{{ j }},
    levels[{{ loop.index }}]{{ " - fails * tied_gaps[%d]" % loop.index if efron }} AS level{{ j }}
  {% endfor %}
FROM (
  SELECT {{ sets }}, band, list(mean ORDER BY entry) AS means, list(level ORDER BY entry) AS levels
    {{- ", list(spread * gap ORDER BY entry) AS tied_gaps" if efron }}
  FROM by_entry
  GROUP BY {{ sets }}, band
)
CROSS JOIN (SELECT unnest([0e0, 1e0]) AS fails)
