{{ config(materialized='view') }}
SELECT o.id, o.amount, o.placed, o.status, n.country
FROM public.orders o
JOIN public.customers c ON c.id = o.customer_id
LEFT JOIN {{ ref('countries') }} n ON n.code = c.country
