{# About one row in `every`, for a rough answer that later passes make exact. #}
SELECT w{% for column in columns %}, {{ column }}{% endfor %}

FROM {{ table }}
WHERE {{ counts }} AND {{ "hash(rowid, " ~ ANY_HASH ~ ") % " ~ every ~ " = 0" if stored else "random() * " ~ every ~ " < 1" }}
{% if not stored %}
{# To keep the files' order, DuckDB would set memory aside for each of their row groups. #}
ORDER BY w
{% endif %}
