{# Each row once for each replicate, with that replicate's weight. It is streamed, never stored.
   A cross join keeps `replicate` constant over a block of rows, so that the choice of weight, and
   of the replicate's coefficients, is made once a block. It is three times as fast as unnest. #}
SELECT *, {{ weight }} AS replicate_weight
FROM {{ rows }}
CROSS JOIN {{ replicates }}
