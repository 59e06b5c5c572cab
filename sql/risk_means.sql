{# For each band of slots and each entry, the mean of x among those at risk, averaged over its events.

   Those who stay through the band meet all of its hazard. Those who leave or enter in it are given
   the mean part that such rows meet, which is exact in a band of one slot. There `gap` is the
   direction in which Efron's means differ. #}
{% set sets = (by + ["risk_set"]) | commas %}
WITH bands AS (
  SELECT {{ sets }}, band, sum(events) AS events, sum(hazard) AS hazard,
    arg_min(cumulative - hazard, slot) AS earlier,
    sum(spared) AS spared,
    {% for name in ["censored", "failing", "entering"] if banded %}
    {% set own = " - spared" if name == "failing" %}
    CASE WHEN count(*) = 1 OR sum({{ name }}) = 0 THEN sum(hazard{{ own }})
      ELSE sum({{ name }} * (cumulative{{ own }})) / sum({{ name }})
        - arg_min(cumulative - hazard, slot) END AS met_by_{{ name }},
    {% endfor %}
    CASE WHEN count(*) = 1 THEN sum(spread) ELSE 0 END AS spread,
    CASE WHEN count(*) = 1 THEN sum(drift) ELSE 0 END AS drift,
    CASE WHEN count(*) = 1 AND sum(spread) <> 0 THEN sum(failing) / sum(at_risk) ELSE 0 END
      AS failing_share
  FROM {{ hazards }}
  GROUP BY {{ sets }}, band
),
moved AS (
  SELECT {{ sets }}, band, entry, sum(CASE WHEN move = 2 THEN -x ELSE x END) AS net,
    {% if banded %}
    sum(x * CASE move WHEN 0 THEN met_by_censored WHEN 1 THEN met_by_failing
      ELSE -met_by_entering END) AS part,
    {% endif %}
    sum(CASE WHEN move = 1 THEN x ELSE 0 END) AS failed
  FROM (
    SELECT {{ sets }}, band, move, unnest([{{ entries | join(", ") }}]) AS entry,
      unnest([x{{ entries | join(", x") }}]) AS x
    FROM {{ flows }}
  )
  {% if banded %}
  JOIN bands USING ({{ sets }}, band)
  {% endif %}
  GROUP BY {{ sets }}, band, entry
)
SELECT {{ sets }}, band, entry, events, earlier, hazard, spread, drift,
  CASE WHEN events = 0 THEN 0
    {% if banded %}
    ELSE (hazard * (through - net) + part) / events
    {% else %}
    ELSE (hazard * through - spared * failed) / events
    {% endif %}
  END AS mean,
  failing_share * through - failed AS gap
FROM (
  SELECT *, sum(net) OVER falling AS through
  FROM moved
  WINDOW falling AS (PARTITION BY {{ sets }}, entry ORDER BY band DESC ROWS UNBOUNDED PRECEDING)
)
JOIN bands USING ({{ sets }}, band)
