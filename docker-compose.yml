# The whole stack on one machine, fed with synthetic quotes or, with --profile live, real ones. See docs/deployment.md.
# No server here asks for a password, so every port is published on loopback alone.

x-despd: &despd
  build:
    context: .
    dockerfile: deploy/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # The service creates its topics, with the partitions and compaction that it needs.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 5
      start_period: 30s

  redis:
    image: redis:7.4.2-alpine
    restart: unless-stopped
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
      timeout: 3s
      retries: 5

  despd:
    <<: *despd
    restart: unless-stopped
    command: [serve, --config, /etc/despd/despd.toml]
    environment:
      DESPD_KAFKA: kafka:19092
      DESPD_REDIS: redis://redis:6379
      DESPD_HOST: 0.0.0.0
      DESPD_PORT: "8000"
    ports: ["127.0.0.1:8000:8000"]
    # The folder is mounted, not the file, because most editors replace a file and the container would keep the old one.
    volumes: ["./deploy:/etc/despd:ro"]
    # Longer than service.shutdown_seconds, so that the last checkpoint is written.
    stop_grace_period: 20s
    depends_on:
      kafka: { condition: service_healthy }
      redis: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 5s
      timeout: 5s
      retries: 5
      start_period: 120s

  # Plays one synthetic trading day at a minute a second, and exits.
  feeder:
    <<: *despd
    # The empty profile is the one in force when none is chosen.
    profiles: ["", synthetic]
    command: [feed, /replay_data/synthetic.jsonl.gz, --speed, "60"]
    environment:
      DESPD_KAFKA: kafka:19092
    volumes: ["./replay_data:/replay_data:ro"]
    depends_on:
      despd: { condition: service_healthy }

  live:
    <<: *despd
    profiles: [live]
    # It outlasts outages by itself, and exits only on what a restart will not mend, such as a refused key.
    restart: on-failure:3
    command: live ${DESPD_LIVE:-deribit BTC ETH} --config /etc/despd/despd.toml --port 8001
    environment:
      DESPD_KAFKA: kafka:19092
      DATABENTO_API_KEY: ${DATABENTO_API_KEY:-}
    ports: ["127.0.0.1:8001:8001"]
    volumes: ["./deploy:/etc/despd:ro"]
    depends_on:
      despd: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8001/readyz')"]
      interval: 5s
      timeout: 5s
      retries: 5
      start_period: 120s

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      timeout: 3s
      retries: 10

  grafana:
    image: grafana/grafana:12.3.1
    restart: unless-stopped
    environment:
      # Anyone who reaches the port may look, and there is no administrator with a default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/despd.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/despd.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/despd.yml:ro
      - ./deploy/grafana/despd.json:/etc/grafana/dashboards/despd.json:ro
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 3s
      retries: 10
      start_period: 30s

volumes:
  kafka:
  redis:
  prometheus:
  grafana:
