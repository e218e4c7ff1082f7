#!/usr/bin/env bash
# Prints the path of a directory in target/ that has the client libraries for the programs in tests/clients.
# Its Python is not that of python.sh, since dbt's pins conflict with awscli's.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

home="$target/clients"
jar=/usr/share/java/postgresql.jar
requirements=tests/clients/requirements.txt

fetch_python() {
    cmp -s "$requirements" "$home/python/requirements.txt" && return
    python3 -m venv "$home/python"
    "$home/python/bin/pip" install -q --disable-pip-version-check -r "$requirements"
    cp "$requirements" "$home/python/requirements.txt"
}

fetch_java_and_node() {
    local packages=()
    [[ -f $jar ]] || packages+=(libpostgresql-jdbc-java)
    command -v java >/dev/null && command -v javac >/dev/null || packages+=(default-jdk-headless)
    command -v node >/dev/null || packages+=(nodejs)
    command -v npm >/dev/null || packages+=(npm)
    ((${#packages[@]} == 0)) || scripts/setup.sh "${packages[@]}"
    [[ -f $jar ]] || die "the tests need PostgreSQL's JDBC driver at $jar"
    ln -sf "$jar" "$home/postgresql.jar"
    # npm writes this file last.
    [[ -f $home/node_modules/.package-lock.json ]] ||
        npm install --prefix "$home" --loglevel error --no-audit --no-fund --no-update-notifier --ignore-scripts \
            pg@8 pg-cursor@2
}

mkdir -p "$home"
python3 -c 'import ensurepip' 2>/dev/null || scripts/setup.sh python3-venv
fetch_java_and_node >&2 &
fetch_python >&2
wait $!
echo "$home"
