{# For each time, the weighted share of all events that come before it, with its own as half. #}
SELECT tick, (sum(events) OVER rising - events / 2) / sum(events) OVER () AS share
FROM (SELECT stop_tick AS tick, sum(w * y) AS events FROM {{ rows }} GROUP BY stop_tick)
WINDOW rising AS (ORDER BY tick ROWS UNBOUNDED PRECEDING)
