#!/usr/bin/env bash
# need.sh COMMAND PACKAGE: installs the Debian package if the command is missing.
set -euo pipefail
command -v "$1" >/dev/null && exit
if ! command -v apt-get >/dev/null; then
  echo "$1 is missing; install it (Debian calls the package $2) and try again" >&2
  exit 1
fi
sudo=()
[ "$(id -u)" = 0 ] || sudo=(sudo)
exec 9<"$0" && flock 9  # One apt at a time, since make runs several of these.
echo "installing $2"
"${sudo[@]}" apt-get update -qq
"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$2" >/dev/null
