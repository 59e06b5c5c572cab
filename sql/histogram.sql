{# A weighted histogram of each series, with the weight and the greatest value below each bucket. #}
SELECT series, bucket, isnan(greatest_y) AS has_nan,
  coalesce(sum(weight) OVER earlier, 0) AS below,
  coalesce(sum(weight) OVER earlier, 0) + weight AS through,
  sum(weight) OVER (PARTITION BY series) AS whole,
  max(greatest_y) OVER earlier AS greatest_below
FROM (
  SELECT series, bucket, fsum(w) AS weight, max(y) AS greatest_y
  FROM {{ values }}
  GROUP BY series, bucket
)
WINDOW earlier AS (PARTITION BY series ORDER BY bucket ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
