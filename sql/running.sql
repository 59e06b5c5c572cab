{# The FROM and WINDOW clauses for running sums within `sets`, in the order of `key`.

   With `streamed` there is one set, and the sums are taken as the sorted rows go by, which spares
   DuckDB a tree of partial sums. SQL does not promise that the rows keep their order, so a query
   that uses this must use `checked` too. #}
{% macro window(name, rows, sets, key, streamed) %}
{% if streamed %}
FROM (SELECT * FROM {{ rows }} ORDER BY {{ key }})
WINDOW {{ name }} AS (ROWS UNBOUNDED PRECEDING)
{% else %}
FROM {{ rows }}
WINDOW {{ name }} AS (PARTITION BY {{ sets }} ORDER BY {{ key }} ROWS UNBOUNDED PRECEDING)
{% endif %}
{% endmacro %}

{% macro checked(value, disordered, streamed) -%}
{% if streamed -%}
CASE WHEN {{ disordered }} THEN error('This version of DuckDB did not keep sorted rows in order, so no result is given. Use another version')
  ELSE {{ value }} END
{%- else -%}
{{ value }}
{%- endif %}
{%- endmacro %}
