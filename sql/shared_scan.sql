{# Scores, Hessians and other cross-products of many rows. One scan feeds several small groupings.
   DuckDB passes the rows on to each as they come, provided that each has a GROUP BY.
   `entry` runs through the groupings, their cells, and a cell's sums. Cell 0 has the rows that
   lack a category. #}
WITH scanned AS {{ "MATERIALIZED " if groupings[1:] }}(
  SELECT {{ columns | named | join(",\n    ") }}
  FROM {{ rows }}
)
{% for key, start, sums in groupings %}
SELECT {{ sums | length }} * CAST(coalesce({{ key }}, 0) AS BIGINT) + unnest(range({{ start }}, {{ start + sums | length }})) AS entry,
  coalesce(unnest([{% for place in sums %}{{ sum }}(term{{ place }}){{ ", " if not loop.last }}{% endfor %}]), 0) AS total
FROM scanned
GROUP BY {{ key }}
{{ "UNION ALL" if not loop.last }}
{% endfor %}
