{# Each curve at all of its times and at the wanted ones, which are numbered by `span` from 1.

   `log_survival` is Kaplan and Meier's, or minus Breslow's cumulative hazard. Its derivative in the
   weight of a row that stops here is risk * slope - event * jump. #}
{% set keys = (by + ["curve"]) | commas %}
WITH merged AS (
  SELECT {{ keys }}, tick, sum(events) AS events, sum(event_count) AS event_count,
    sum(leaving) AS leaving, sum(leaving_count) AS leaving_count, max(is_wanted) AS is_wanted
  FROM (
    SELECT {{ keys }}, tick, events, event_count, leaving, leaving_count, 0 AS is_wanted
    FROM {{ flows }}
    {% if wanted %}
    UNION ALL
    SELECT {{ keys }}, tick, 0, 0, 0, 0, 1
    FROM (SELECT DISTINCT {{ keys }} FROM {{ flows }}) JOIN {{ wanted }} USING (curve)
    {% endif %}
  )
  GROUP BY {{ keys }}, tick
),
at_risk AS (
  SELECT *, sum(leaving) OVER falling AS at_risk, sum(leaving_count) OVER falling AS at_risk_count,
    sum(abs(leaving_count) + event_count) OVER falling AS still_to_come
  FROM merged
  WINDOW falling AS (PARTITION BY {{ keys }} ORDER BY tick DESC ROWS UNBOUNDED PRECEDING)
),
each_time AS (
  SELECT *,
    {% if product_limit %}
    {# Counts say exactly when nobody is left, which sums of weights would not. #}
    CASE WHEN event_count > 0 AND event_count = at_risk_count THEN 1 ELSE 0 END AS is_end,
    CASE WHEN event_count IN (0, at_risk_count) THEN 0 ELSE ln(1 - events / at_risk) END AS fall,
    CASE WHEN event_count IN (0, at_risk_count) THEN 0 ELSE 1 / (at_risk - events) END AS jump
    {% else %}
    0 AS is_end,
    CASE WHEN event_count = 0 THEN 0 ELSE -events / at_risk END AS fall,
    CASE WHEN event_count = 0 THEN 0 ELSE 1 / at_risk END AS jump
    {% endif %}
  FROM at_risk
)
SELECT {{ keys }}, tick, is_wanted, jump, still_to_come = 0 AS is_beyond,
  CAST(at_risk_count AS BIGINT) AS at_risk,
  CAST(sum(event_count) OVER rising AS BIGINT) AS events_so_far,
  sum(is_end) OVER rising > 0 AS has_ended,
  sum(fall) OVER rising AS log_survival,
  sum(CASE WHEN jump = 0 THEN 0 ELSE jump * events / at_risk END) OVER rising AS slope,
  CAST(sum(is_wanted) OVER rising - is_wanted + 1 AS INTEGER) AS span
FROM each_time
WINDOW rising AS (PARTITION BY {{ keys }} ORDER BY tick ROWS UNBOUNDED PRECEDING)
