{# A row for each slot, from the sums of those who leave or enter the risk set there.

   Efron's method takes the d events of a slot one at a time, with the fraction f = j/d of their
   risk removed. With the mean weight w of those events and den = at_risk - f * failing:
     hazard = w * sum(1 / den)        spared = w * sum(f / den)
   `spread` and `drift` are what the d means of x add to the Hessian and to a row's residual, along
   the one direction in which those means differ. Breslow's method has f = 0.

   All four are multiplied by the slot's `tilt`, which is 1 except in a test of time trends. #}
{% from "running.sql" import checked, window %}
{% set sets = (by + ["risk_set"]) | commas %}
{% set by_slot %}
{% if is_summed %}
{{ flows }}
{% else %}
(
  SELECT {{ sets }}, slot, sum(censored) AS censored, sum(failing) AS failing,
    sum(entering) AS entering, sum(events) AS events, sum(tied) AS tied, max(tilt) AS tilt
  FROM {{ flows }}
  GROUP BY {{ sets }}, slot
)
{% endif %}
{% endset %}
WITH at_risk AS (
  SELECT *, {{ checked("sum(censored + failing - entering) OVER falling", "slot >= lag(slot) OVER falling", streamed) }} AS at_risk
  {{ window("falling", by_slot, sets, "slot DESC", streamed) }}
),
{% if efron %}
shared AS (
  SELECT {{ (by + ["slot"]) | commas }},
    avg(ln(den)) AS mean_log, avg(1 / den) AS a0, avg(f / den) AS a1,
    avg(f / den / den) AS b1, avg(f * f / den / den) AS b2
  FROM (
    SELECT *, j / tied AS f, at_risk - j / tied * failing AS den
    FROM (
      SELECT {{ (by + ["slot"]) | commas }}, at_risk, failing, CAST(tied AS DOUBLE) AS tied,
        unnest(range(CAST(tied AS BIGINT))) AS j
      FROM at_risk
      WHERE tied > 1
    )
  )
  GROUP BY {{ (by + ["slot"]) | commas }}
),
{% endif %}
each_slot AS (
  SELECT {{ sets }}, slot, at_risk, censored, failing, entering, coalesce(tilt * events, 0) AS events,
    {% if efron %}
    CASE WHEN tied > 0 THEN coalesce(mean_log, ln(at_risk)) ELSE 0 END AS mean_log,
    CASE WHEN tied > 0 THEN tilt * events * coalesce(a0, 1 / at_risk) ELSE 0 END AS hazard,
    coalesce(tilt * events * a1, 0) AS spared,
    coalesce(tilt * events * (b2 - a1 * a1), 0) AS spread,
    coalesce(tilt * events * (b1 - a0 * a1), 0) AS drift
    {% else %}
    CASE WHEN tied > 0 THEN ln(at_risk) ELSE 0 END AS mean_log,
    CASE WHEN tied > 0 THEN tilt * events / at_risk ELSE 0 END AS hazard,
    0e0 AS spared, 0e0 AS spread, 0e0 AS drift
    {% endif %}
    {% if turnover %}
    , least((abs(censored) + abs(failing) + abs(entering)) / abs(at_risk) / {{ turnover }}, 2)
      AS change
    {% endif %}
  FROM at_risk
  {% if efron %}
  LEFT JOIN shared USING ({{ (by + ["slot"]) | commas }})
  {% endif %}
)
SELECT *{{ " EXCLUDE (change)" if turnover }},
  {{ checked("sum(hazard) OVER rising", "slot <= lag(slot) OVER rising", streamed) }} AS cumulative,
  {% if turnover %}
  {# Slots share a band while the risk set changes little. One that changes it much is alone. #}
  2 * CAST(floor(sum(change) OVER rising) AS BIGINT) + CASE WHEN change < 1 THEN 1 ELSE 0 END AS band
  {% else %}
  slot AS band
  {% endif %}
{{ window("rising", "each_slot", sets, "slot", streamed) }}
