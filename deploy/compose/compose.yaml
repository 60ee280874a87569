# A coordinator over PostGIS and MariaDB, each behind its agent, to try on one machine.
# It has no TLS, and its passwords are public. Only the coordinator is published, on loopback.
#
#   docker compose -f deploy/compose/compose.yaml up --build

name: geofed

x-geofed: &geofed
  image: geofed:0.2.0
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  coordinator:
    <<: *geofed
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command:
      - geofed
      - serve
      - --site=hydro=http://hydro:7471
      - --site=towns=http://towns:7471
      - --listen=0.0.0.0:7470
      - --postgres-listen=0.0.0.0:7432
      - --insecure
    ports: ["127.0.0.1:7470:7470", "127.0.0.1:7432:7432"]

  hydro:
    <<: *geofed
    pull_policy: never
    command: [geofed-agent, "--listen=0.0.0.0:7471", --insecure]
    environment:
      GEOFED_SOURCE: postgresql://lake_reader:example@hydro-database/hydro
    depends_on:
      hydro-database: { condition: service_healthy }

  hydro-database:
    image: postgis/postgis:17-3.5
    environment:
      POSTGRES_DB: hydro
      POSTGRES_PASSWORD: example
    volumes: ["./hydro.sql:/docker-entrypoint-initdb.d/90-hydro.sql:ro"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 2s
      retries: 60

  towns:
    <<: *geofed
    pull_policy: never
    command: [geofed-agent, "--listen=0.0.0.0:7471", --insecure]
    environment:
      GEOFED_SOURCE: mariadb://town_reader:example@towns-database/towns
    depends_on:
      towns-database: { condition: service_healthy }

  towns-database:
    image: mariadb:11
    environment:
      MARIADB_DATABASE: towns
      MARIADB_ROOT_PASSWORD: example
    volumes: ["./towns.sql:/docker-entrypoint-initdb.d/towns.sql:ro"]
    healthcheck:
      test: [CMD, healthcheck.sh, --connect, --innodb_initialized]
      interval: 2s
      retries: 60
