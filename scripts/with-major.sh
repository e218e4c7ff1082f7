#!/usr/bin/env bash
# Runs a command with PG_CONFIG set to one major version of PostgreSQL, which is fetched from conda-forge.
# with-major.sh MAJOR COMMAND...
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

command -v micromamba >/dev/null ||
    die "micromamba is needed to fetch PostgreSQL $1; or install that yourself, and run 'make test PG_CONFIG=...'"
# The server reads its time zones from where it was installed, and its user may be unable to enter this project.
home="$(mktemp -d /tmp/wisedb-postgresql.XXXXXX)"
trap 'rm -rf "$home"' EXIT
chmod a+rx "$home"
umask 022
micromamba create -q -y -p "$home/$1" --override-channels -c conda-forge "postgresql=$1" >&2
# These builds were configured on an old glibc, whose xlocale.h has since become part of locale.h.
echo '#include <locale.h>' >"$("$home/$1/bin/pg_config" --includedir-server)/xlocale.h"
WISEDB_PG_IS_PRIVATE=1 PG_CONFIG="$home/$1/bin/pg_config" "${@:2}"
