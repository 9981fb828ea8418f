#!/usr/bin/env bash
# unpack.sh PROGRAM [PACKAGE...]: unpacks the Debian packages of a program into build/debian. By default there is one,
# of the program's name. Installing it would also start its service.
set -euo pipefail
target=$(cd "$(dirname "$0")/../.." && pwd)/build/debian
[ -e "$target/$1.unpacked" ] && exit
if ! command -v apt-get >/dev/null; then
  command -v "$1" >/dev/null && exit
  echo "$1 is missing; install it and try again" >&2
  exit 1
fi
packages=("${@:2}")
[ $# -gt 1 ] || packages=("$1")
sudo=()
[ "$(id -u)" = 0 ] || sudo=(sudo)
exec 9<"$(dirname "$0")/need.sh" && flock 9  # The lock that need.sh takes for apt.
download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT
chmod 777 "$download"
cd "$download"
echo "fetching $1"
fetch() { apt-get download -qq "${packages[@]}"; }
fetch 2>/dev/null || { "${sudo[@]}" apt-get update -qq && fetch; }
mkdir -p "$target"
for package in ./*.deb; do dpkg -x "$package" "$target"; done
touch "$target/$1.unpacked"
