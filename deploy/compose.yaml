# python3 make_secrets.py, then docker compose up. See docs/deployment.md.
name: dispatchd

x-common: &common
  # `docker compose kill` counts as a stop, whatever the signal. To reload: docker compose exec SERVICE sh -c 'kill -HUP 1'
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-locked: &locked
  <<: *common
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]

services:
  # It waits for no one's health: it dispatches as soon as the broker answers, with or without InfluxDB.
  dispatchd:
    <<: *locked
    build: ..
    user: "10001:10001"
    # The host's name is part of how the service tells itself from a second one.
    hostname: dispatchd
    depends_on: [mosquitto]
    stop_grace_period: 30s
    ports: ["${CONSOLE_ADDRESS:-127.0.0.1}:8080:8080"]
    secrets: [ca.crt, mqtt-dispatcher, influxdb-dispatchd]
    volumes:
      - ./settings:/etc/dispatchd:ro
      - ../config:/etc/fleets:ro
      - journal:/var/lib/dispatchd

  # Generated forecasts and telemetry, to fill the dashboards. Never start it beside a real plant.
  plant:
    <<: *locked
    profiles: [simulation]
    build: ..
    user: "10001:10001"
    command: [plant, -c, /etc/dispatchd/dispatchd.toml]
    depends_on: [mosquitto]
    environment:
      DISPATCHD_MQTT__USERNAME: simulator
      DISPATCHD_MQTT__PASSWORD_FILE: /run/secrets/mqtt-simulator
    healthcheck:
      disable: true
    secrets: [ca.crt, mqtt-simulator]
    volumes:
      - ./settings:/etc/dispatchd:ro
      - ../config:/etc/fleets:ro

  # The link to plants that speak Modbus, IEC 104, OPC UA or Sparkplug B. See docs/gateway.md.
  gateway:
    <<: *locked
    profiles: [gateway]
    build: ..
    user: "10001:10001"
    command: [gateway, -c, /etc/dispatchd/gateway.toml]
    depends_on: [mosquitto]
    stop_grace_period: 30s
    ports: ["${GATEWAY_ADDRESS:-127.0.0.1}:8081:8080"]
    secrets: [ca.crt, mqtt-gateway]
    volumes:
      - ./settings:/etc/dispatchd:ro
      - ../config:/etc/fleets:ro

  mosquitto:
    <<: *locked
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:8883:8883"]
    secrets: [ca.crt, broker.crt, broker.key, mosquitto-passwords, mqtt-monitor]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
    healthcheck:
      test: >-
        mosquitto_sub -h localhost -p 8883 --cafile /run/secrets/ca.crt
        -u monitor -P "$$(cat /run/secrets/mqtt-monitor)" -t '$$SYS/broker/version' -C 1 -W 4
      interval: 30s
      timeout: 5s

  influxdb:
    <<: *common
    image: influxdb:2.9.1
    ports: ["${INFLUXDB_ADDRESS:-127.0.0.1}:8086:8086"]
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: dispatchd
      DOCKER_INFLUXDB_INIT_BUCKET: dispatch
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /run/secrets/influxdb-admin
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /run/secrets/influxdb-token
      INFLUXD_REPORTING_DISABLED: "true"
    secrets: [influxdb-admin, influxdb-token, influxdb-dispatchd, influxdb-grafana]
    volumes:
      - ./influxdb:/docker-entrypoint-initdb.d:ro
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    healthcheck:
      test: [CMD, influx, ping, --host, "http://localhost:8086"]
      interval: 15s
      timeout: 5s
      start_period: 60s

  grafana:
    <<: *common
    image: grafana/grafana:12.4.11
    cap_drop: [ALL]
    depends_on:
      influxdb:
        condition: service_healthy
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1}:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-admin
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
      # A control room is offline.
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    secrets: [grafana-admin, influxdb-grafana]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      timeout: 5s
      start_period: 60s

volumes:
  journal:
  mosquitto:
  influxdb:
  influxdb-config:
  grafana:

secrets:
  ca.crt: {file: secrets/ca.crt}
  broker.crt: {file: secrets/broker.crt}
  broker.key: {file: secrets/broker.key}
  mosquitto-passwords: {file: secrets/mosquitto-passwords}
  mqtt-dispatcher: {file: secrets/mqtt/dispatcher}
  mqtt-gateway: {file: secrets/mqtt/gateway}
  mqtt-monitor: {file: secrets/mqtt/monitor}
  mqtt-simulator: {file: secrets/mqtt/simulator}
  influxdb-admin: {file: secrets/influxdb-admin}
  influxdb-token: {file: secrets/influxdb-token}
  influxdb-dispatchd: {file: secrets/influxdb-dispatchd}
  influxdb-grafana: {file: secrets/influxdb-grafana}
  grafana-admin: {file: secrets/grafana-admin}
