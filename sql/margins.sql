{# What shared_scan.sql gives, for an engine that would read the rows again for each grouping.
   Rows are summed once into the cells of some factors, and the cells again into every margin
   that is wanted. `entry` runs through the margins of each value, and their cells. #}
WITH cells AS (
  SELECT CAST({{ cell }} AS BIGINT) AS cell
{% for value in values %}
    , CAST({{ "count(*)" if value == "1" else sum ~ "(" ~ value ~ ")" }} AS DOUBLE) AS sum{{ loop.index0 }}
{% endfor %}
  FROM {{ rows }}
  GROUP BY 1
)
SELECT entry, coalesce({{ sum }}(total), 0) AS total
FROM (
  SELECT unnest([{{ entries | map("first") | commas }}]) AS entry,
    unnest([sum{{ entries | map("last") | join(", sum") }}]) AS total
  FROM (SELECT *, {{ codes | named | commas }} FROM cells)
)
WHERE entry IS NOT NULL
GROUP BY entry
