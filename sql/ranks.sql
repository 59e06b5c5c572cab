{# For each value in each by= group, its weighted mid-rank in the first category and in the others:
   the weight below it and half the weight at it, less half of all. Both are shares of the total. #}
SELECT own_group, {{ y }},
{% for part in ["first", "others"] %}
  (sum(in_{{ part }}) OVER rising - in_{{ part }} / 2 - sum(in_{{ part }}) OVER whole / 2)
    / sum(in_first + in_others) OVER whole AS rank_in_{{ part }}{{ "," if loop.first }}
{% endfor %}
FROM (
  SELECT own_group, {{ y }},
    sum(CASE WHEN is_first THEN w ELSE 0 END) AS in_first,
    sum(CASE WHEN is_first THEN 0 ELSE w END) AS in_others
  FROM {{ rows }}
  GROUP BY own_group, {{ y }}
)
WINDOW whole AS (PARTITION BY own_group),
  rising AS (PARTITION BY own_group ORDER BY {{ y }} ASC ROWS UNBOUNDED PRECEDING)
