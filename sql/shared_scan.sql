{# Scores, Hessians and other cross-products of many rows. One scan feeds several small groupings.
   DuckDB passes the rows on to each as they come, provided that each has a GROUP BY.
   `entry` runs through the groupings, their cells, and a cell's sums. Cell 0 has the rows that
   lack a category. #}
WITH scanned AS {{ "MATERIALIZED " if groupings[1:] }}(
  SELECT {{ columns | named | join(",\n    ") }}
  FROM {{ rows }}
)
{% for start, sums in groupings %}
SELECT {{ sums | length }} * CAST(coalesce(cell{{ loop.index0 }}, 0) AS BIGINT) + unnest(range({{ start }}, {{ start + sums | length }})) AS entry,
  unnest([{% for place in sums %}coalesce({{ sum }}(term{{ place }}), 0){{ ", " if not loop.last }}{% endfor %}]) AS total
FROM scanned
GROUP BY cell{{ loop.index0 }}
{{ "UNION ALL" if not loop.last }}
{% endfor %}
