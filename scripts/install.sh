#!/usr/bin/env bash
# Builds the extension and installs it into the PostgreSQL of PG_CONFIG, under DESTDIR if given.
# install.sh [DESTDIR]
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
scripts/build.sh

library="${1:-}$("$PG_CONFIG" --pkglibdir)"
extension="${1:-}$("$PG_CONFIG" --sharedir)/extension"
# Building as the user and installing as root keeps root out of the user's Rust toolchain.
install=(install)
mkdir -p "$library" "$extension" 2>/dev/null && [[ -w $library && -w $extension ]] || install=(sudo install)
"${install[@]}" -D -m 755 -t "$library" "$target/pg$pg_major/wisedb.so"
"${install[@]}" -D -m 644 -t "$extension" "$target/pg$pg_major"/extension/*
