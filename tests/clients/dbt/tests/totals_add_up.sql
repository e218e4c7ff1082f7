SELECT sum(total) FROM {{ ref('country_totals') }}
HAVING sum(total) IS DISTINCT FROM (SELECT sum(amount) FROM public.orders)
