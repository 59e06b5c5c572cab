{# For each column of text, the shapes that its values have, an example of each, and whether any
   needs tidying. A value that is blank, or a code for missing, has no shape. A number with a
   `padded_fraction`, such as 1.10, may have a shorter twin. #}
SELECT CAST(substr(name, 2) AS INTEGER) AS place, shape, example, untidy, padded_fraction
FROM (
  SELECT name,
    CASE
      WHEN value IS NULL{% for name, listed in codes.items() %} OR (name = '{{ name }}' AND value IN ({{ listed }})){% endfor %} THEN NULL
{% for shape, pattern in commonest %}
      WHEN regexp_full_match(value, {{ pattern }}) THEN {{ shape }}
{% endfor %}
      WHEN NOT regexp_full_match(value, {{ any_pattern }}) THEN {{ other }}
      WHEN regexp_full_match(value, {{ dated }}) AND TRY_CAST(value AS TIMESTAMP) IS NULL THEN {{ impossible }}
{% for shape, pattern in patterns %}
      WHEN regexp_full_match(value, {{ pattern }}) THEN {{ shape }}
{% endfor %}
    END AS shape,
    min(value) AS example,
    bool_or(value IS DISTINCT FROM raw) AS untidy,
    bool_or(ends_with(value, '0') AND NOT ends_with(value, '.0')) AS padded_fraction
  FROM (
    SELECT name, raw, {{ tidy }} AS value FROM {{ rows }} UNPIVOT (raw FOR name IN (COLUMNS(*)))
  )
  GROUP BY name, shape
)
