{# The first phase's rows, with the weight of both phases. `expansion` is 0 unless selected. #}
SELECT * REPLACE (w * expansion AS w, inside AND coalesce(selected AND {{ complete }}, FALSE) AS inside),
  w AS first_w, inside AS in_first
FROM (
  SELECT r.*,
    CASE WHEN selected THEN {{ "1 / chance" if poisson else "s.population / s.units" }} ELSE 0 END AS expansion,
    {{ "0e0" if poisson else "s.kappa" }} AS kappa
  FROM {{ rows }} AS r
{% if not poisson %}
  JOIN {{ second.table }} AS s USING ({{ second.columns.stratum_keys | commas }})
{% endif %}
)
