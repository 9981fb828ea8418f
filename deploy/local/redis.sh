#!/usr/bin/env bash
# One Redis on loopback that fsyncs every write, for development and tests.
# RUN_DIR and REDIS_PORT place it. Lines in the file REDIS_EXTRA override its settings.
set -euo pipefail
source "$(dirname "$0")/service.sh"
NAME=redis
PORT=${REDIS_PORT:-6379}
DIR=$RUN_DIR/redis

# Debian's redis-server package would also start a server of its own on 6379. redis-tools holds
# the same program without the service: it acts as the server when called by that name.
install() { command -v redis-server >/dev/null || need redis-check-rdb redis-tools; }

launch() {
  cat - "${REDIS_EXTRA:-/dev/null}" >"$DIR/redis.conf" <<EOF
bind 127.0.0.1
port $PORT
dir "$DIR"
appendonly yes
appendfsync always
maxmemory-policy noeviction
save ""
set-proc-title no
EOF
  ln -sf "$(command -v redis-server || command -v redis-check-rdb)" "$DIR/redis-server"
  nohup "$DIR/redis-server" "$DIR/redis.conf" >"$DIR/log" 2>&1 </dev/null &
}

answers() { [[ $(redis-cli -p "$PORT" ping 2>&1) =~ PONG|NOAUTH ]]; }

main "$@"
