{# What the risk sets' means take from the Hessian: the upper triangle, as rows of (i, j, total). #}
WITH entries AS (SELECT * FROM {{ means }} WHERE events <> 0)
SELECT {{ by[0] if by else 1 }} AS fit, a.entry AS i, b.entry AS j,
  sum(a.events * a.mean * b.mean{{ " + a.spread * a.gap * b.gap" if efron }}) AS total
FROM entries AS a
JOIN entries AS b USING ({{ (by + ["risk_set", "band"]) | commas }})
WHERE a.entry <= b.entry
GROUP BY {{ (by + ["a.entry", "b.entry"]) | commas }}
