{{ config(materialized='table') }}
SELECT country, count(*) AS orders, sum(amount) AS total, max(placed) AS latest
FROM {{ ref('country_orders') }}
GROUP BY country
