#!/usr/bin/env bash
# Prints the Python that make uses unless PYTHON is set. That is python3, with one exception. pyenv by default builds
# an interpreter without optimisations, which takes about a quarter longer to start a command. The system's own then
# takes its place, if it is of the same minor version and can make environments.
set -euo pipefail
SYSTEM_PYTHON=${SYSTEM_PYTHON:-/usr/bin/python3}

is_optimised() {
  python3 -c 'import sys, sysconfig; sys.exit("--enable-optimizations" not in sysconfig.get_config_var("CONFIG_ARGS"))'
}

version() { "$1" -c 'import ensurepip, sys; print(sys.implementation.cache_tag)'; }

if { ! is_optimised && system=$(version "$SYSTEM_PYTHON") && [ "$system" = "$(version python3)" ]; } 2>/dev/null; then
  echo "$SYSTEM_PYTHON"
else
  echo python3
fi
