# Written by `sketchcast deploy compose` for the topology "cdn".
#
#   docker compose up         its log ends on a link to the dashboard
#   docker compose exec -T coordinator cat /token/token
#                             prints the token: SKETCHCAST_TOKEN, or else one made on first start
#   docker compose down -v    removes it all; without -v, the files and the token stay
#
# The first start builds the image sketchcast:local from a checkout of sketchcast: this file's
# folder, or else the one that SKETCHCAST_SOURCE names. `up --build` builds it again.

x-environment: &environment
  SKETCHCAST_TOKEN: ${SKETCHCAST_TOKEN:-}
  SKETCHCAST_TOKEN_FILE: /token/token
  SKETCHCAST_DATA: /data
  SKETCHCAST_HOST: "0.0.0.0"
  SKETCHCAST_PORT: "8700"

x-container: &container
  image: sketchcast:local
  pull_policy: never
  entrypoint: [python, -P, -m, sketchcast._coordinator.deploy.entry]
  environment: *environment
  restart: unless-stopped
  init: true
  user: "10001:10001"
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 1m, max-file: "2"}}
  healthcheck:
    test:  # bash can ask for /healthz without the cost of starting Python
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/8700 && printf 'GET /healthz HTTP/1.0\r\n\r\n' >&3
        && read -r _ status _ <&3 && test "$$status" = 200
    interval: 10s
    timeout: 5s
    start_period: 2m

services:
  coordinator:
    <<: *container
    build:
      context: ${SKETCHCAST_SOURCE:-.}
      dockerfile: deploy/Dockerfile
      args:
        BUILD_BASE: ${SKETCHCAST_BUILD_BASE:-python:3.11-bookworm}
        RUN_BASE: ${SKETCHCAST_RUN_BASE:-python:3.11-slim-bookworm}
    command:
      - "coordinator"
      - "--node=s=http://node-s:8700"
      - "--node=1=http://node-1:8700"
      - "--node=2=http://node-2:8700"
      - "--node=3=http://node-3:8700"
      - "--node=4=http://node-4:8700"
      - "--node=5=http://node-5:8700"
      - "--node=6=http://node-6:8700"
      - "--node=t1=http://node-t1:8700"
      - "--node=t2=http://node-t2:8700"
    environment:
      <<: *environment
      TOPOLOGY: |
        version: 1
        name: cdn
        source: s
        terminals: [t1, t2]
        rate: 6
        rounds: 100
        change: 0.01
        caches: [5, 6, t1, t2]
        cache_cost: {kind: linear, weight: 1}
        scheme: passthrough
        links:
          - {from: s, to: 1, capacity: 2.1}
          - {from: s, to: 2, capacity: 2.1}
          - {from: s, to: 3, capacity: 2.1}
          - {from: s, to: 4, capacity: 2.1}
          - {from: 1, to: 5, capacity: 1.75}
          - {from: 2, to: 5, capacity: 1.75}
          - {from: 3, to: 6, capacity: 1.75}
          - {from: 4, to: 6, capacity: 1.75}
          - {from: 5, to: t1, capacity: 5}
          - {from: 5, to: t2, capacity: 5}
          - {from: 6, to: t1, capacity: 5}
          - {from: 6, to: t2, capacity: 5}
    ports: ["127.0.0.1:8700:8700"]
    volumes: ["coordinator:/data", "token:/token"]

  node-s:
    <<: *container
    command: [node, "--name=s"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8701:8700"]
    volumes: ["node-s:/data", "token:/token"]

  node-1:
    <<: *container
    command: [node, "--name=1"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8702:8700"]
    volumes: ["node-1:/data", "token:/token"]

  node-2:
    <<: *container
    command: [node, "--name=2"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8703:8700"]
    volumes: ["node-2:/data", "token:/token"]

  node-3:
    <<: *container
    command: [node, "--name=3"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8704:8700"]
    volumes: ["node-3:/data", "token:/token"]

  node-4:
    <<: *container
    command: [node, "--name=4"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8705:8700"]
    volumes: ["node-4:/data", "token:/token"]

  node-5:
    <<: *container
    command: [node, "--name=5"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8706:8700"]
    volumes: ["node-5:/data", "token:/token"]

  node-6:
    <<: *container
    command: [node, "--name=6"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8707:8700"]
    volumes: ["node-6:/data", "token:/token"]

  node-t1:
    <<: *container
    command: [node, "--name=t1"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8708:8700"]
    volumes: ["node-t1:/data", "token:/token"]

  node-t2:
    <<: *container
    command: [node, "--name=t2"]
    depends_on: [coordinator]
    ports: ["127.0.0.1:8709:8700"]
    volumes: ["node-t2:/data", "token:/token"]

  feeder:
    <<: *container
    entrypoint: [python, -P, -m, sketchcast._coordinator.deploy.feeder]
    command:
      - "--data=/data"
      - "--source=http://node-s:8700"
      - "--coordinator=http://coordinator:8700"
      - "--dashboard=http://127.0.0.1:8700"
    depends_on: [coordinator]
    volumes: ["feeder:/data", "token:/token"]
    healthcheck:  # a version reached every terminal in the last two minutes
      test: find /data/pulse -mmin -2 | grep -q .
      interval: 10s
      timeout: 5s
      start_period: 5m

volumes:
  token:
  coordinator:
  node-s:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  node-t1:
  node-t2:
  feeder:
