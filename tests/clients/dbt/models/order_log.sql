{{ config(materialized='incremental', unique_key='id') }}
SELECT id, amount, country, {{ var('last_order') }} AS build
FROM {{ ref('country_orders') }}
WHERE id <= {{ var('last_order') }}
{% if is_incremental() %} AND id >= (SELECT max(id) FROM {{ this }}) {% endif %}
