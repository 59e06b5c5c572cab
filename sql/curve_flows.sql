{# For each curve and time: the weight and number of the events, and of the rows that leave the
   risk set less those that enter it. #}
{% set keys = (by + ["curve"]) | commas %}
SELECT {{ keys }}, tick, sum(w * y) AS events, sum(y) AS event_count,
  sum(leaves * w * risk) AS leaving, sum(leaves) AS leaving_count
FROM (
  SELECT {{ keys }}, stop_tick AS tick, w, risk, y, 1 AS leaves FROM {{ rows }}
  {% if has_start %}
  UNION ALL
  SELECT {{ keys }}, start_tick, w, risk, 0, -1 FROM {{ rows }}
  {% endif %}
)
WHERE w <> 0
GROUP BY {{ keys }}, tick
