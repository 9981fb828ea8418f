#!/usr/bin/env bash
# unpack.sh PACKAGE: unpacks a Debian package into build/debian. Installing it would also start its service.
set -euo pipefail
target=$(cd "$(dirname "$0")/../.." && pwd)/build/debian
[ -e "$target/$1.unpacked" ] && exit
if ! command -v apt-get >/dev/null; then
  command -v "$1" >/dev/null && exit
  echo "$1 is missing; install it and try again" >&2
  exit 1
fi
sudo=()
[ "$(id -u)" = 0 ] || sudo=(sudo)
exec 9<"$(dirname "$0")/need.sh" && flock 9  # The lock that need.sh takes for apt.
download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT
chmod 777 "$download"
cd "$download"
echo "fetching $1"
apt-get download -qq "$1" 2>/dev/null || { "${sudo[@]}" apt-get update -qq && apt-get download -qq "$1"; }
mkdir -p "$target"
dpkg -x ./*.deb "$target"
touch "$target/$1.unpacked"
