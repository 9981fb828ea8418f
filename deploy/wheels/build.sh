#!/usr/bin/env bash
# build.sh DIR: writes the sdist into dist/, and from it a wheel for each architecture. DIR is from set_up.sh.
# zig compiles the C and links, since it can do so for an older glibc than this machine's.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$1
glibc=2.28
export PATH=$work/tools/bin:$PATH CARGO=/usr/bin/cargo RUSTC=/usr/bin/rustc CARGO_TARGET_DIR=$work/target

rm -rf "$work/out" dist/keytide-*.whl dist/keytide-*.tar.gz
python -m build -q --sdist --outdir dist

build_wheel() {
  local target=$1-unknown-linux-gnu compiler=$work/cc-$1 platform=manylinux_${glibc/./_}_$1
  local flags="--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo"
  [ "$1" = x86_64 ] || flags+=" --sysroot=$work/arm64/usr"
  # pip hides zig from a build by PYTHONPATH.
  printf '#!/bin/sh\nexec env -u PYTHONPATH cargo-zigbuild zig cc -- -target %s-linux-gnu.%s "$@"\n' "$1" "$glibc" >"$compiler"
  chmod +x "$compiler"
  local variable=${target//-/_}
  echo "building the wheel for $1"
  env CARGO_BUILD_TARGET="$target" RUSTFLAGS="$flags" _PYTHON_HOST_PLATFORM="linux-$1" \
    "CC_$variable=$compiler" "CARGO_TARGET_${variable^^}_LINKER=$compiler" \
    pip wheel -q --no-deps --no-cache-dir --wheel-dir "$work/out" dist/keytide-*.tar.gz
  auditwheel repair --plat auto --wheel-dir dist "$work"/out/keytide-*-linux_"$1".whl
  # A wheel that needs a later glibc has been given another name, so this fails.
  auditwheel show dist/keytide-*"$platform".whl
}

build_wheel x86_64
build_wheel aarch64
