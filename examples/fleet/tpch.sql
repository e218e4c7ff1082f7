-- The three TPC-H tables that the demo's queries read.
CREATE TABLE customer (
    c_custkey integer, c_name text, c_address text, c_nationkey integer, c_phone text,
    c_acctbal numeric, c_mktsegment text, c_comment text
);
CREATE TABLE orders (
    o_orderkey bigint, o_custkey integer, o_orderstatus text, o_totalprice numeric, o_orderdate date,
    o_orderpriority text, o_clerk text, o_shippriority integer, o_comment text
);
CREATE TABLE lineitem (
    l_orderkey bigint, l_partkey integer, l_suppkey integer, l_linenumber integer, l_quantity numeric,
    l_extendedprice numeric, l_discount numeric, l_tax numeric, l_returnflag text, l_linestatus text,
    l_shipdate date, l_commitdate date, l_receiptdate date, l_shipinstruct text, l_shipmode text, l_comment text
);
\copy customer FROM 'customer.csv' CSV HEADER
\copy orders FROM 'orders.csv' CSV HEADER
\copy lineitem FROM 'lineitem.csv' CSV HEADER
VACUUM (FREEZE, ANALYZE);
