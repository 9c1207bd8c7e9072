# Two replicas, with the journal in PostgreSQL. See docs/standby.md.
#   docker compose --file compose.yaml --file compose.standby.yaml up

x-replica: &replica
  # The database is reached only on the stack's own network, so without TLS.
  environment:
    DISPATCHD_JOURNAL__URL: postgresql://dispatchd@postgres/dispatch
    DISPATCHD_JOURNAL__PASSWORD_FILE: /run/secrets/postgres-dispatchd
  secrets: [postgres-dispatchd]
  depends_on: [postgres]

services:
  dispatchd: *replica

  dispatchd-2:
    <<: *replica
    extends: {file: compose.yaml, service: dispatchd}
    hostname: dispatchd-2
    ports: !override ["${CONSOLE_ADDRESS:-127.0.0.1}:8082:8080"]
    volumes: ["state-2:/var/lib/dispatchd"]

  postgres:
    image: postgres:15.14-bookworm
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local
    environment:
      POSTGRES_USER: dispatchd
      POSTGRES_DB: dispatch
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-dispatchd
    secrets: [postgres-dispatchd]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, dispatchd, --dbname, dispatch]
      interval: 15s
      timeout: 5s
      start_period: 60s

volumes:
  state-2:
  postgres:

secrets:
  postgres-dispatchd: {file: secrets/postgres-dispatchd}
