{# By band and by whether a row fails there: its score residual is
     (event - risk * exposure) * x + risk * level - (event - risk * cumulative) * mean.
   `level` sums each earlier band's hazard times the gap between its mean and this one's. #}
{% set sets = (by + ["risk_set"]) | commas %}
SELECT {{ sets }}, band, fails
  {% for j in entries %}
  , mean{{ j }}, through{{ j }} - (earlier + hazard) * mean{{ j }}
    {{ "- fails * spread * gap%d" % j if efron }} AS level{{ j }}
  {% endfor %}
FROM (
  SELECT *
    {% for j in entries %}
    , sum(hazard * mean{{ j }}{{ " + drift * gap%d" % j if efron }}) OVER rising AS through{{ j }}
    {% endfor %}
  FROM {{ means }}
  WINDOW rising AS (PARTITION BY {{ sets }} ORDER BY band ROWS UNBOUNDED PRECEDING)
)
CROSS JOIN (SELECT unnest([0e0, 1e0]) AS fails)
