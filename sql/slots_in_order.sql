{# The rows themselves with the slots of slots.sql, from one sort, where all are in one risk set
   from the start. The first event at each time begins a slot. #}
{% from "running.sql" import checked, window %}
{% set disordered = "stop_tick < lag(stop_tick) OVER sorted
  OR (stop_tick = lag(stop_tick) OVER sorted AND y > lag(y) OVER sorted)" %}
SELECT * EXCLUDE (begins), 1 AS risk_set,
  1 + CAST(sum(begins) OVER (ROWS UNBOUNDED PRECEDING) AS BIGINT) AS stop_slot
FROM (
  SELECT *, {{ checked("CAST(y = 1 AND stop_tick IS DISTINCT FROM lag(stop_tick) OVER sorted AS INTEGER)", disordered, true) }} AS begins
  {{ window("sorted", rows, "", "stop_tick, y DESC", true) }}
)
