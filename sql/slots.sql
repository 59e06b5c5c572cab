{# Numbers the times in each risk set. A slot begins at each event time, and before the first.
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
)
SELECT {{ (keys + ["tick"]) | commas }}, risk_set, risk_set + event_times AS slot
FROM (
  SELECT *,
    {% if keys %}
    dense_rank() OVER (ORDER BY {{ keys | commas }}) AS risk_set,
    {% else %}
    1 AS risk_set,
    {% endif %}
    CAST(sum(has_event) OVER in_order AS BIGINT) AS event_times
  FROM ticks
  WINDOW in_order AS (ORDER BY {{ (keys + ["tick"]) | commas }} ROWS UNBOUNDED PRECEDING)
)
