#!/usr/bin/env bash
# Builds the executor, the provisioner and its drivers, and installs them with the systemd unit.
# install-programs.sh DESTDIR PREFIX
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
cargo build --locked --release -p wisedb-executor -p wisedb-provisioner -p wisedb-drivers

unit="$target/wisedb-provisioner.service"
sed "s|/usr/bin/|$2/bin/|" programs/provisioner/wisedb-provisioner.service >"$unit"
install=(install)
mkdir -p "$1$2/bin" "$1$2/lib/systemd/system" 2>/dev/null && [[ -w $1$2/bin && -w $1$2/lib/systemd/system ]] || install=(sudo install)
"${install[@]}" -D -m 755 -t "$1$2/bin" "$target"/release/wisedb-{executor,provisioner,driver-local,driver-rds}
"${install[@]}" -D -m 644 -t "$1$2/lib/systemd/system" "$unit"
