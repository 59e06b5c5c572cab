{# The rows themselves with the slots of slots.sql, from one sort, where all are in one risk set
   from the start. The first event at each time begins a slot.
   The order is checked in the last window, since it has to survive both. #}
{% from "running.sql" import checked, window %}
{% set disordered = "stop_tick < lag(stop_tick) OVER rising
  OR (stop_tick = lag(stop_tick) OVER rising AND y > lag(y) OVER rising)" %}
SELECT * EXCLUDE (begins), 1 AS risk_set,
  {{ checked("1 + CAST(sum(begins) OVER rising AS BIGINT)", disordered, true) }} AS stop_slot
FROM (
  SELECT *, CAST(y = 1 AND stop_tick IS DISTINCT FROM lag(stop_tick) OVER sorted AS INTEGER) AS begins
  {{ window("sorted", rows, "", "stop_tick, y DESC", true) }}
)
WINDOW rising AS (ROWS UNBOUNDED PRECEDING)
