{# A text file's rows as text. A row that does not fit is an error; only empty ones go. #}
SELECT *
FROM read_csv(
  {{ path }}, auto_detect = false, header = false, hive_partitioning = false, strict_mode = true,
  delim = {{ delimiter }}, quote = {{ quote }}, escape = {{ quote }}, new_line = '\n', buffer_size = 8000000,
  columns = { {% for j in range(width) %}c{{ j }}: 'VARCHAR'{{ ", " if not loop.last }}{% endfor %} }
)
WHERE coalesce({% for j in range(width) %}c{{ j }}{{ ", " if not loop.last }}{% endfor %}) IS NOT NULL
