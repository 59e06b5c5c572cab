{# About one row in `every`, for a first rough fit. Rows are chosen by their values, so the same
   ones are chosen in any order, from any files and at any run. #}
SELECT w{% for column in columns %}, {{ column }}{% endfor %}

FROM {{ rows }}
WHERE hash({{ (keys + ["w"] + columns | list) | commas }}, {{ ANY_HASH }}) % {{ every }} = 0
