{# About one row in `every`, for a first rough fit. No reported figure comes from it. #}
SELECT *{{ " EXCLUDE (" ~ unneeded | commas ~ ")" if unneeded }} FROM {{ table }}
WHERE {{ counts }} AND {{ "hash(rowid, " ~ ANY_HASH ~ ") % " ~ every ~ " = 0" if stored else "random() * " ~ every ~ " < 1" }}
