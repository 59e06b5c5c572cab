{# For each stratum of strata.sql, the variance that its stage gives a total of 1 in a single row,
   and its multiplier. With lonely="adjust", that total also moves the mean from which each lonely
   unit of the same parent is measured. #}
{% set parent = stage.columns.parent_keys %}
SELECT {{ stage.columns.stratum_keys | commas }},
  multiplier * (1 - 1 / units)
{% if adjust %}
    + CASE WHEN lonely THEN share * (1 - 2 / units_in_parent) ELSE 0e0 END
    + sum(CASE WHEN lonely THEN share ELSE 0e0 END) OVER ({{ "PARTITION BY " ~ parent | commas if parent }})
      / units_in_parent / units_in_parent
{% endif %}
    AS {{ columns[0] }},
  multiplier AS {{ columns[1] }}
FROM {{ stage.table }}
