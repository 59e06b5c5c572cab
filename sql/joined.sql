{# Some rows, with columns from the row of a table that matches each. #}
SELECT given.*{% for name, column in columns.items() %}, matched.{{ column }} AS {{ name }}{% endfor %}

FROM {{ rows }} AS given {{ ROWS_FIRST }}
JOIN {{ table }} AS matched
  ON {% for name, column in on.items() %}given.{{ name }} = matched.{{ column }}{{ " AND " if not loop.last }}{% endfor %}
