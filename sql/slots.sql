{# Numbers the times in each risk set. A slot begins at each event time, and at the set's first time.
   A row is at risk in the slots after that of its start, up to that of its stop. #}
WITH ticks AS (
  SELECT {{ (keys + ["tick"]) | commas }}, max(y) AS has_event
  FROM (
    SELECT {{ (keys + ["stop_tick AS tick"]) | commas }}, y FROM {{ rows }}
    {% if has_start %}
    UNION ALL
    SELECT {{ (keys + ["start_tick"]) | commas }}, 0 FROM {{ rows }}
    {% endif %}
  )
  GROUP BY {{ (keys + ["tick"]) | commas }}
),
marked AS (
  SELECT *,
    CASE WHEN lag(tick) OVER in_order IS NULL
      {% for key in keys %} OR lag({{ key }}) OVER in_order <> {{ key }}{% endfor %}
      THEN 1 ELSE 0 END AS is_first
  FROM ticks
  WINDOW in_order AS (ORDER BY {{ (keys + ["tick"]) | commas }} ROWS UNBOUNDED PRECEDING)
)
SELECT {{ (keys + ["tick"]) | commas }},
  CAST(sum(is_first) OVER in_order AS BIGINT) AS risk_set,
  CAST(sum(CASE WHEN has_event = 1 THEN 1 ELSE is_first END) OVER in_order AS BIGINT) AS slot
FROM marked
WINDOW in_order AS (ORDER BY {{ (keys + ["tick"]) | commas }} ROWS UNBOUNDED PRECEDING)
