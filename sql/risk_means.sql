{# For each band of slots, the mean of x among those at risk, averaged over the band's events.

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
  SELECT {{ sets }}, band,
    {% for j in entries %}
    sum(CASE WHEN move = 2 THEN -x{{ j }} ELSE x{{ j }} END) AS net{{ j }},
    {% if banded %}
    sum(x{{ j }} * CASE move WHEN 0 THEN met_by_censored WHEN 1 THEN met_by_failing
      ELSE -met_by_entering END) AS part{{ j }},
    {% endif %}
    {% if efron %}
    sum(CASE WHEN move = 1 THEN x{{ j }} ELSE 0 END) AS failed{{ j }},
    {% endif %}
    {% endfor %}
    {% for name in ["events", "hazard", "spared", "earlier", "spread", "drift", "failing_share"] %}
    max(bands.{{ name }}) AS {{ name }}{{ "," if not loop.last }}
    {% endfor %}
  FROM {{ flows }}
  JOIN bands USING ({{ sets }}, band)
  GROUP BY {{ sets }}, band
)
SELECT {{ sets }}, band, events, earlier, spread, drift
  {% for j in entries %}
  {% if banded %}
  , (hazard * (through{{ j }} - net{{ j }}) + part{{ j }}) * per_event AS mean{{ j }}
  {% else %}
  , (hazard * through{{ j }}{{ " - spared * failed%d" % j if efron }}) * per_event AS mean{{ j }}
  {% endif %}
  {% if efron %}
  , failing_share * through{{ j }} - failed{{ j }} AS gap{{ j }}
  {% endif %}
  {% endfor %}
  , hazard
FROM (
  SELECT *, CASE WHEN events <> 0 THEN 1 / events ELSE 0 END AS per_event
    {% for j in entries %}, sum(net{{ j }}) OVER falling AS through{{ j }}{% endfor %}

  FROM moved
  WINDOW falling AS (PARTITION BY {{ sets }} ORDER BY band DESC ROWS UNBOUNDED PRECEDING)
)
