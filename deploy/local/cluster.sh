#!/usr/bin/env bash
# Three Kafka brokers on loopback, on the ports 9092, 9094 and 9096. RUN_DIR and KAFKA_PORT place them.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
base=${KAFKA_PORT:-9092}
run=${RUN_DIR:-$here/../../build/run}
[ "${1:-}" = stop ] || "$here/kafka.sh" install

# A broker is not up until a majority is, so all three start together.
export KAFKA_VOTERS=1@127.0.0.1:$((base + 1)),2@127.0.0.1:$((base + 3)),3@127.0.0.1:$((base + 5))
scripts=()
for node in 1 2 3; do
  port=$((base + 2 * node - 2))
  RUN_DIR=$run/broker-$node KAFKA_NODE=$node KAFKA_PORT=$port KAFKA_CONTROLLER_PORT=$((port + 1)) "$here/kafka.sh" "$@" &
  scripts+=($!)
done
for script in "${scripts[@]}"; do wait "$script"; done
