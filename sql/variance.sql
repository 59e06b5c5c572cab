{# The diagonal of covariance.sql, at a cost that is linear in the number of entries.
   The units where an entry is absent count as zeros, whose squared distance from the stratum's
   mean needs no rows. With no `unit`, the rows are the units and their squares are added elsewhere. #}
{% from "units.sql" import lonely_deviations, unit_totals %}
{% set same = ["stratum_id"] + split %}
WITH units AS ({{ unit_totals(totals, stage, unit, split, is_summed) }})
SELECT entry, sum(variance) AS variance
FROM (
{% if unit %}
  SELECT entry, multiplier * count(*)
    * (var_pop(total) + avg(total) * avg(total) * (1 - count(*) / units)) AS variance
  FROM units
  GROUP BY {{ same | commas }}, entry, multiplier, units
{% else %}
  SELECT entry, -multiplier * total * total / units AS variance FROM units
{% endif %}
{% if adjust %}
  UNION ALL
  SELECT entry, multiplier * d * d FROM ({{ lonely_deviations(totals, stage, split) }})
{% endif %}
)
GROUP BY entry
