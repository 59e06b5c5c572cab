{# Each curve's event times. Of more than `most`, evenly spaced ones by rank, ending at the last. #}
SELECT curve, tick
FROM (
  SELECT curve, tick, row_number() OVER (PARTITION BY curve ORDER BY tick) AS place,
    count(*) OVER (PARTITION BY curve) AS times
  FROM (SELECT DISTINCT {{ curve }} AS curve, tick FROM {{ flows }} WHERE event_count > 0)
)
WHERE (place * {{ most }}) // times > ((place - 1) * {{ most }}) // times
