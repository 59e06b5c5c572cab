{# A histogram of the rows' distances from a threshold, on each side, with eight bins to a doubling. #}
SELECT {{ scope }} AS scope, CAST(sign(gap) AS INTEGER) AS side,
  CAST(floor(8 * log2(greatest(abs(gap), 1e-300))) AS INTEGER) AS bin,
  sum(abs(w)) AS weight, sum(w * w) AS squares, count(*) AS n, min(gap) = max(gap) AS is_one_value
FROM {{ rows }}
WHERE matters <> 0 AND isfinite(gap)
GROUP BY ALL
