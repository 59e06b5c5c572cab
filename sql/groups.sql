{# The groups that have a row in the domain, numbered from 0 in the order of the result. #}
SELECT {% for key in keys %}{{ key }}, {% endfor %}
  CAST(row_number() OVER ({% for key in keys %}{{ "ORDER BY " if loop.first else ", " }}{{ key }} ASC NULLS LAST{% endfor %}) - 1 AS INTEGER) AS group_id
FROM (SELECT DISTINCT {{ (keys + ["inside"]) | commas }} FROM {{ cells }} WHERE inside)
