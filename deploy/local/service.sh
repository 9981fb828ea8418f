# shellcheck shell=bash
# What kafka.sh and redis.sh share. Each sets NAME, PORT and DIR, and defines install, launch and answers.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
RUN_DIR=${RUN_DIR:-$ROOT/build/run}

die() {
  echo "$NAME: $*" >&2
  exit 1
}

need() { "$ROOT/deploy/local/need.sh" "$@"; }

listening() { (exec 3<>"/dev/tcp/127.0.0.1/$PORT") 2>/dev/null; }

# A stale pid file may name a stranger's process, so the command line must mention our folder.
running() {
  [ -f "$DIR/pid" ] && ps -ww -o args= -p "$(cat "$DIR/pid")" 2>/dev/null | grep -qF "$DIR"
}

start() {
  need ps procps
  if ! running; then
    listening && die "another program listens on 127.0.0.1:$PORT; stop it, or set ${NAME^^}_PORT"
    install
    mkdir -p "$DIR"
    launch
    echo $! >"$DIR/pid"
  fi
  for _ in $(seq 900); do
    if answers; then
      echo "$NAME is up on 127.0.0.1:$PORT"
      return
    fi
    kill -0 "$(cat "$DIR/pid")" 2>/dev/null || break
    sleep 0.1
  done
  tail -n 20 "$DIR/log" >&2
  die "did not start; its log is $DIR/log"
}

stop() {
  if running; then
    kill "$(cat "$DIR/pid")"
    for _ in $(seq 300); do
      running || break
      sleep 0.1
    done
    if running; then kill -9 "$(cat "$DIR/pid")"; fi
    echo "$NAME is down"
  fi
  rm -f "$DIR/pid"
}

main() {
  case ${1:-} in
    install | start | stop) "$1" ;;
    *) die "usage: $0 install|start|stop" ;;
  esac
}
