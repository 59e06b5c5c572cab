{# Every row, with the number and figures of its group if that is in the domain. #}
SELECT * FROM {{ rows }}
LEFT JOIN (
  SELECT group_id AS {{ name }}{% for key in keys %}, {{ key }} AS {{ name }}_{{ key }}{% endfor %}{% for column in more %}, {{ column }}{% endfor %}

  FROM {{ groups }}
) AS {{ name }}_table
  ON TRUE{% for key, sql in keys.items() %} AND {{ sql }} IS NOT DISTINCT FROM {{ name }}_{{ key }}{% endfor %}
