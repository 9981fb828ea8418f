#!/usr/bin/env bash
# set_up.sh DIR: gets what building and trying the wheels needs, on Debian for x86-64.
# Debian's packages for ARM are only unpacked, into DIR/arm64, so the system gains no second architecture.
set -euo pipefail
need=$(dirname "$0")/../local/need.sh
work=$1
if [ "$(uname -m)" != x86_64 ] || ! command -v apt-get >/dev/null; then
  echo "make wheels needs Debian on x86-64; for this machine alone, run: pip wheel ." >&2
  exit 1
fi

# Debian's Rust, as rustup's cannot use Debian's standard library for ARM.
"$need" /usr/bin/cargo cargo-web
"$need" qemu-aarch64-static qemu-user-static

if [ ! -e "$work/tools/installed" ]; then
  "${PYTHON:-python3}" -m venv "$work/tools"
  "$work/tools/bin/pip" install -q auditwheel build cargo-zigbuild patchelf 'ziglang==0.15.*'
  touch "$work/tools/installed"
fi

rust=$(dpkg-query -W -f '${Version}' rustc-web)
if [ "$(cat "$work/arm64/unpacked" 2>/dev/null)" != "$rust" ]; then
  echo "fetching Python and Rust's standard library for ARM"
  rm -rf "$work/arm64" "$work/apt"
  mkdir -p "$work/arm64" "$work/apt/lists/partial" "$work/apt/archives/partial"
  touch "$work/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o APT::Sandbox::User="$(id -un)"
    -o Debug::NoLocking=1 -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libstdc++6
  (cd "$work/apt/archives" && "${apt[@]}" download "libstd-rust-web-dev=$rust")
  for package in "$work"/apt/archives/*.deb; do dpkg -x "$package" "$work/arm64"; done
  rm -rf "$work/apt"
  echo "$rust" >"$work/arm64/unpacked"
fi
