{# Scores, Hessians and other cross-products. Rows are summed once into the cells of some
   factors, and the cells again into the margins that are wanted: single factors and pairs.
   A rollup is the margins that need the same sums, and `entry` numbers its cells.
   The finest cells never leave the engine. #}
WITH cells AS (
{# DuckDB would clear an array for all the cells, which is wasted on few rows. It hashes a DOUBLE. #}
  SELECT {{ "CAST(" ~ cell ~ " AS DOUBLE)" if sparse else cell }} AS cell
{% for value in values %}
    , {{ "count(*)" if value == "1" else sum ~ "(" ~ value ~ ")" }} AS sum{{ loop.index0 }}
{% endfor %}
  FROM {{ rows }}
  GROUP BY 1
),
coded AS (
  SELECT *, {{ codes | named | commas }} FROM {{ "(SELECT * REPLACE (CAST(cell AS BIGINT) AS cell) FROM cells)" if sparse else "cells" }}
)
{% if flat %}
{# Every (rollup, entry, sum) at once, for an engine that would read the rows again for each rollup. #}
SELECT part, entry, place, coalesce({{ sum }}(total), 0) AS total
FROM (
  SELECT unnest([{{ flat | map("first") | commas }}]) AS part,
    unnest([{{ flat | map(attribute=1) | commas }}]) AS entry,
    unnest([{{ flat | map("last") | commas }}]) AS place,
    unnest([sum{{ flat | map("last") | join(", sum") }}]) AS total
  FROM coded
)
WHERE entry IS NOT NULL
GROUP BY part, entry, place
{% else %}
{% for rollup in rollups %}
{# The remainder changes nothing, but lets DuckDB index an array instead of hashing. #}
SELECT {{ loop.index0 }} AS part, entry, unnest([{{ rollup.places | join(", ") }}]) AS place, unnest(sums) AS total
FROM (
  SELECT entry % {{ rollup.size }} AS entry,
    [{% for j in rollup.places %}coalesce({{ sum }}(sum{{ j }}), 0){{ ", " if not loop.last }}{% endfor %}] AS sums
  FROM (SELECT unnest([{{ rollup.entries | commas }}]) AS entry, sum{{ rollup.places | join(", sum") }} FROM coded)
  GROUP BY 1
)
WHERE entry IS NOT NULL
{{ "UNION ALL" if not loop.last }}
{% endfor %}
{% endif %}
