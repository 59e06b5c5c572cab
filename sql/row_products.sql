{# The sum of square * t t' over the rows, from (row_id, square, entry, total). #}
WITH summed AS (
  SELECT row_id, square, entry, sum(total) AS total FROM {{ totals }} GROUP BY ALL
)
{% if full %}
SELECT a.entry AS i, b.entry AS j, sum(a.square * a.total * b.total) AS covariance
FROM summed AS a
JOIN summed AS b ON a.row_id = b.row_id
{% else %}
SELECT entry AS i, sum(square * total * total) AS covariance
FROM summed
{% endif %}
GROUP BY ALL
