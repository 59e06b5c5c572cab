{# The same as replicate_factors.sql, from each PSU's list of `count` factors. #}
SELECT r.*, c.replicate, coalesce(u.factors[c.replicate], 1e0) AS replicate_factor
FROM {{ rows }} AS r
LEFT JOIN {{ units }} AS u USING ({{ keys | commas }})
CROSS JOIN (SELECT CAST(range + 1 AS INTEGER) AS replicate FROM range({{ count }})) AS c
