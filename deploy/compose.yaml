# Two workers and a relay on one Kafka broker and one Redis: a starting point, without TLS.
#   docker compose -f deploy/compose.yaml up --build
#   docker compose -f deploy/compose.yaml exec worker-1 keytide enroll --authority authority pump-7 -o pump-7.key
#   docker compose -f deploy/compose.yaml cp worker-1:/var/lib/keytide/pump-7.key .
# The key names the broker, which only the containers can reach. So a device on the host uses the relay:
#   keytide subscribe --home pump-7 --key pump-7.key --bus http://127.0.0.1:8080 --once

x-keytide: &keytide
  build: {context: .., dockerfile: deploy/Dockerfile}

x-worker: &worker
  <<: *keytide
  command: [serve, --authority, authority, --listen, "0.0.0.0:9464", --log-format, json]
  volumes: ["authority:/var/lib/keytide"]
  depends_on: {init: {condition: service_completed_successfully}}
  restart: unless-stopped
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/readyz')"]

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      retries: 12

  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  init:
    <<: *keytide
    entrypoint: [sh, -ec]
    command:
      - |
        test -e authority || keytide init authority --bus kafka://kafka:9092 --registry redis://redis:6379
        cp authority/params.pub /var/lib/keytide-public/
    volumes: ["authority:/var/lib/keytide", "public:/var/lib/keytide-public"]
    depends_on: {kafka: {condition: service_healthy}, redis: {condition: service_healthy}}

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9464:9464"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9465:9464"]

  # It gets the public parameters and nothing else.
  relay:
    <<: *keytide
    command: [relay, --params, /var/lib/keytide-public/params.pub, --bus, "kafka://kafka:9092", --listen, "0.0.0.0:8080"]
    volumes: ["public:/var/lib/keytide-public:ro"]
    ports: ["127.0.0.1:8080:8080"]
    depends_on: {init: {condition: service_completed_successfully}}
    restart: unless-stopped

volumes: {authority: {}, public: {}, kafka: {}, redis: {}}
