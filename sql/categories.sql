{# The values that each variable takes, in order, with the text that reads back as that value.
   A row of `found` has a value of one variable at most, and one with none shows that some value
   is missing. Past the limit only the count is needed. #}
WITH found AS (
  SELECT {{ names | commas }}
  FROM {{ rows }}
  GROUP BY GROUPING SETS ({% for name in names %}({{ name }}){{ ", " if not loop.last }}{% endfor %})
),
named AS (
  SELECT *, CASE {% for name in names %}WHEN {{ name }} IS NOT NULL THEN '{{ name }}' {% endfor %}END AS variable
  FROM found
)
SELECT * FROM (
  SELECT variable,
    coalesce({% for name in names %}CAST({{ name }} AS VARCHAR){{ ", " if not loop.last }}{% endfor %}) AS text,
    row_number() OVER (PARTITION BY variable ORDER BY {{ names | join(" ASC, ") }} ASC) AS code,
    count(*) OVER (PARTITION BY variable) AS categories
  FROM named
)
WHERE code <= {{ limit + 1 }}
