#!/usr/bin/env bash
# One Apache Kafka broker (KRaft) on loopback, for development and tests.
# RUN_DIR, KAFKA_PORT and KAFKA_CONTROLLER_PORT place it. Lines in the file KAFKA_EXTRA override
# its settings, and KAFKA_SCRAM is a first SCRAM credential. In a cluster, KAFKA_NODE is this one's
# number and KAFKA_VOTERS lists the controllers.
set -euo pipefail
source "$(dirname "$0")/service.sh"
NAME=kafka
PORT=${KAFKA_PORT:-9092}
CONTROLLER_PORT=${KAFKA_CONTROLLER_PORT:-9093}
DIR=$RUN_DIR/kafka
POM=$ROOT/deploy/local/pom.xml
JARS=$ROOT/build/kafka
VOTERS=${KAFKA_VOTERS:-1@127.0.0.1:$CONTROLLER_PORT}
REPLICAS=$(tr -cd @ <<<"$VOTERS" | wc -c)

install() {
  need java default-jre-headless
  cmp -s "$POM" "$JARS/pom.xml" && return
  need mvn maven
  echo "fetching Kafka with Maven"
  rm -rf "$JARS"
  mvn -q -B -f "$POM" org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies \
    -DoutputDirectory="$JARS"
  cp "$POM" "$JARS/pom.xml"
}

launch() {
  cat - "${KAFKA_EXTRA:-/dev/null}" >"$DIR/server.properties" <<EOF
process.roles=broker,controller
node.id=${KAFKA_NODE:-1}
controller.quorum.voters=$VOTERS
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://127.0.0.1:$PORT,CONTROLLER://127.0.0.1:$CONTROLLER_PORT
log.dirs=$DIR/data
auto.create.topics.enable=false
offsets.topic.num.partitions=1
offsets.topic.replication.factor=$REPLICAS
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=$REPLICAS
transaction.state.log.min.isr=1
group.initial.rebalance.delay.ms=0
broker.heartbeat.interval.ms=500
broker.session.timeout.ms=3000
EOF
  local java=(java -Xmx768m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -cp "$JARS/*")
  if [ ! -f "$DIR/data/meta.properties" ]; then
    "${java[@]}" kafka.tools.StorageTool format -c "$DIR/server.properties" -t a2V5dGlkZS1sb2NhbC0wMQ \
      ${KAFKA_SCRAM:+--add-scram "$KAFKA_SCRAM"} >"$DIR/log" 2>&1 ||
      die "cannot format its storage (Kafka 4 needs Java 17 or later): $(tail -n 5 "$DIR/log")"
  fi
  : >"$DIR/log"
  nohup "${java[@]}" kafka.Kafka "$DIR/server.properties" >>"$DIR/log" 2>&1 </dev/null &
}

answers() { grep -q 'Kafka Server started' "$DIR/log" && listening; }

main "$@"
