#!/usr/bin/env bash
# Fuzzes the gateway's readers of a client's bytes, guided by coverage. What it finds is kept in target/fuzz.
# fuzz.sh SECONDS
# Cargo calls this script again as the compiler of this project's own crates, so that only those are instrumented.
if [[ ${1##*/} == rustc ]]; then
    exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares}
fi
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

RUSTC_WORKSPACE_WRAPPER="$PWD/scripts/fuzz.sh" cargo build --locked -p wisedb-gateway --features fuzz --example fuzz
mkdir -p "$target/fuzz/corpus"
cd "$target/fuzz"
# Every word in the tests, so that it soon writes SQL.
grep -ohE '[A-Za-z_.]{2,20}' "$OLDPWD"/programs/gateway/tests/client_bytes.rs | sort -u | sed 's/.*/"& "/' >words
"$target/debug/examples/fuzz" -max_total_time="$1" -dict=words -timeout=5 corpus
