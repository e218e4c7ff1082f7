#!/usr/bin/env bash
# Prints the path of a Python in target/ that has these packages from PyPI.
# python.sh [PACKAGE...]
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

if [[ ! -x $target/python/bin/pip ]]; then
    python3 -c 'import ensurepip' 2>/dev/null || scripts/setup.sh python3-venv
    python3 -m venv "$target/python" >&2
fi
(($# == 0)) || "$target/python/bin/pip" install -q "$@" >&2
echo "$target/python/bin/python"
