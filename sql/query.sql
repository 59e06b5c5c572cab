{# sd.query: the user's SELECT, with each named source as a common table expression. #}
{% for name, source in sources.items() %}
{{ "WITH" if loop.first else "," }} {{ name }} AS ({{ source }})
{% endfor %}
SELECT * FROM (
{{ sql }}
)
