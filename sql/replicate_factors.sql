{# Each row once for each replicate, with the factor on its weight. It is streamed, never stored.
   `multiplier`, from strata.sql, carries the population correction. Other strata keep a factor of 1.
   `lists`, if given, has each PSU's factors already worked out. #}
SELECT r.*, c.replicate, coalesce(
{% if lists %}
  u.factors[c.replicate]
{% elif method == "jackknife" %}
  CASE WHEN u.unit_number = c.number THEN 0e0
    WHEN c.number - (u.unit_number - u.place) BETWEEN 0 AND u.units - 1 THEN u.units / (u.units - 1) END
{% elif method == "bootstrap" %}
  1 + sqrt(u.multiplier * (u.units - 1) / u.units) * (coalesce(d.times, 0) * u.units / (u.units - 1) - 1)
{% else %}
  1 + {{ damping }} * sqrt(u.multiplier / 2)
    * (1 - 2 * ((bit_count((c.number - 1) & u.stratum_number) + u.place) % 2))
{% endif %}
  , 1e0) AS replicate_factor
FROM {{ rows }} AS r
LEFT JOIN {{ lists or units }} AS u USING ({{ keys | commas }})
CROSS JOIN {{ replicates }} AS c
{% if draws and not lists %}
LEFT JOIN {{ draws }} AS d ON d.drawn_unit = u.unit_number AND d.number = c.number
{% endif %}
