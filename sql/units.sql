{# Each unit's total of each entry, in the strata that add variance.
   `split` names pieces of the sample, each of which is treated as if the rest were zero.
   If `is_summed`, the totals already have one row for each. #}
{% macro unit_totals(totals, stage, unit, split, is_summed) %}

  SELECT stratum_id, units, multiplier, {% for key in unit + split %}{{ key }}, {% endfor %}entry, total
{% if is_summed %}
  FROM {{ totals }}
{% else %}
  FROM (
    SELECT {{ (stage.columns.stratum_keys + unit + split) | commas }}, entry, sum(total) AS total
    FROM {{ totals }}
    GROUP BY ALL
  )
{% endif %}
  JOIN {{ stage.table }} USING ({{ stage.columns.stratum_keys | commas }})
  WHERE multiplier > 0
{% endmacro %}

{# lonely="adjust": each lonely unit's total less the mean unit total, of the whole sample at the
   first stage and of the parent unit later. A lonely unit outside the domain has a total of 0. #}
{% macro lonely_deviations(totals, stage, split) %}
{% set parent = stage.columns.parent_keys %}

  SELECT stratum_id, {% for key in split %}{{ key }}, {% endfor %}entry, share AS multiplier, coalesce(own, 0) - overall / units_in_parent AS d
  FROM {{ stage.table }}
  JOIN (
    SELECT {{ (parent + split + ["entry"]) | commas }}, sum(total) AS overall FROM {{ totals }} GROUP BY ALL
  ) AS parents {{ "USING (" ~ parent | commas ~ ")" if parent else "ON TRUE" }}
  LEFT JOIN (
    SELECT {{ (stage.columns.stratum_keys + split) | commas }}, entry, sum(total) AS own FROM {{ totals }} GROUP BY ALL
  ) AS own_totals USING ({{ (stage.columns.stratum_keys + split) | commas }}, entry)
  WHERE lonely
{% endmacro %}
