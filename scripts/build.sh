#!/usr/bin/env bash
# Builds the extension's files into target/pgNN/.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

cargo build --locked --release --lib --no-default-features --features "pg$pg_major"
out="$target/pg$pg_major"
rm -rf "$out"
mkdir -p "$out/extension"
cp "$target/release/libwisedb.so" "$out/wisedb.so"
cp wisedb.control "$out/extension/"
{
    printf '%s\n' '\echo Use "CREATE EXTENSION wisedb" to load this file. \quit'
    cat sql/install/*.sql
} >"$out/extension/wisedb--$version.sql"
find sql -maxdepth 1 -name 'wisedb--*--*.sql' -exec cp {} "$out/extension/" \;
