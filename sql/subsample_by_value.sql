{# About one in `every` of the distinct rows. They are chosen by their values, so the same ones are
   chosen in any order, from any files and at any run. #}
SELECT sum(w) AS w, {{ columns | commas }}
FROM {{ rows }}
WHERE hash({{ (keys + ["w"] + columns) | commas }}, {{ ANY_HASH }}) % {{ every }} = 0
GROUP BY {{ columns | commas }}
