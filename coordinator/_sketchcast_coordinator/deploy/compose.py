"""A Compose file for a topology: a testbed on one machine.

Compose 1.29 and 2 must both take it without a warning, so it has no `name:` and no `version:`.
"""

from _sketchcast_coordinator.deploy.container import (
    DATA,
    FEEDER_PULSE,
    LOCAL_IMAGE,
    PORT,
    TOKEN_FILE,
    TOKEN_FOLDER,
    USER_ID,
    split_topology,
)
from _sketchcast_coordinator.deploy.naming import host_names
from _sketchcast_coordinator.deploy.text import arguments, block, literal
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.writing import dump_topology, quoted
from _sketchcast_node.errors import SketchcastError

_LAST_PORT = 65535

_BUILD_NOTE = f"""\
# The first start builds the image {LOCAL_IMAGE} from a checkout of sketchcast: this file's
# folder, or else the one that SKETCHCAST_SOURCE names. `up --build` builds it again."""

# Only the coordinator builds. The others depend on it, so Compose 1.29 comes to them afterwards.
_BUILD = """
    build:
      context: ${SKETCHCAST_SOURCE:-.}
      dockerfile: deploy/Dockerfile
      args:
        BUILD_BASE: ${SKETCHCAST_BUILD_BASE:-python:3.11-bookworm}
        RUN_BASE: ${SKETCHCAST_RUN_BASE:-python:3.11-slim-bookworm}"""


def compose_file(topology: Topology, image: str | None, port: int) -> str:
    """The coordinator is published on `port` and the nodes on the ports after it.

    Without an `image`, the file builds one.
    """
    hosts = host_names(topology.nodes)
    if port + len(hosts) > _LAST_PORT:
        raise SketchcastError(
            f"{len(hosts)} nodes need the ports up to {port + len(hosts)};"
            f" choose a --port of at most {_LAST_PORT - len(hosts)}"
        )
    services = [
        _coordinator(topology, hosts, port, builds=image is None),
        *(_node(node, host, port + i) for i, (node, host) in enumerate(hosts.items(), 1)),
        _feeder(hosts[topology.source], port),
    ]
    volumes = ("token", "coordinator", *hosts.values(), "feeder")
    sections = [
        _header(topology, image),
        _shared(image),
        "services:\n" + "\n".join(services),
        "volumes:\n" + "".join(f"  {volume}:\n" for volume in volumes),
    ]
    return "\n".join(sections)


def _header(topology: Topology, image: str | None) -> str:
    return f"""\
# Written by `sketchcast deploy compose` for the topology {quoted(topology.name)}.
#
#   docker compose up         its log ends on a link to the dashboard
#   docker compose exec -T coordinator cat {TOKEN_FILE}
#                             prints the token: SKETCHCAST_TOKEN, or else one made on first start
#   docker compose down -v    removes it all; without -v, the files and the token stay
#
{f"# It needs only the image {quoted(image)}." if image else _BUILD_NOTE}
"""


def _shared(image: str | None) -> str:
    which = quoted(literal(image)) if image else f"{LOCAL_IMAGE}\n  pull_policy: never"
    return f"""\
x-environment: &environment
  SKETCHCAST_TOKEN: ${{SKETCHCAST_TOKEN:-}}
  SKETCHCAST_TOKEN_FILE: {TOKEN_FILE}
  SKETCHCAST_DATA: {DATA}
  SKETCHCAST_HOST: "0.0.0.0"
  SKETCHCAST_PORT: "{PORT}"

x-container: &container
  image: {which}
  entrypoint: [python, -P, -m, sketchcast._coordinator.deploy.entry]
  environment: *environment
  restart: unless-stopped
  init: true
  user: "{USER_ID}:{USER_ID}"
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {{driver: json-file, options: {{max-size: 1m, max-file: "2"}}}}
  healthcheck:
    test:  # bash can ask for /healthz without the cost of starting Python
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/{PORT} && printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3
        && read -r _ status _ <&3 && test "$$status" = 200
    interval: 10s
    timeout: 5s
    start_period: 2m
"""


def _coordinator(topology: Topology, hosts: dict[str, str], port: int, *, builds: bool) -> str:
    variables = "\n".join(
        f"      {name}: {block(literal(text), 8)}"
        for name, text in split_topology(dump_topology(topology)).items()
    )
    addresses = (f"--node={node}=http://{host}:{PORT}" for node, host in hosts.items())
    return f"""\
  coordinator:
    <<: *container{_BUILD if builds else ""}
    command:
{arguments(["coordinator", *addresses], 6)}
    environment:
      <<: *environment
{variables}
    ports: ["127.0.0.1:{port}:{PORT}"]
    volumes: {_volumes("coordinator")}
"""


def _node(node: str, host: str, port: int) -> str:
    return f"""\
  {host}:
    <<: *container
    command: [node, {quoted(literal(f"--name={node}"))}]
    depends_on: [coordinator]
    ports: ["127.0.0.1:{port}:{PORT}"]
    volumes: {_volumes(host)}
"""


def _feeder(source: str, port: int) -> str:
    options = (
        f"--data={DATA}",
        f"--source=http://{source}:{PORT}",
        f"--coordinator=http://coordinator:{PORT}",
        f"--dashboard=http://127.0.0.1:{port}",
    )
    return f"""\
  feeder:
    <<: *container
    entrypoint: [python, -P, -m, sketchcast._coordinator.deploy.feeder]
    command:
{arguments(options, 6)}
    depends_on: [coordinator]
    volumes: {_volumes("feeder")}
    healthcheck:  # a version reached every terminal in the last two minutes
      test: find {DATA}/{FEEDER_PULSE} -mmin -2 | grep -q .
      interval: 10s
      timeout: 5s
      start_period: 5m
"""


def _volumes(own: str) -> str:
    return f'["{own}:{DATA}", "token:{TOKEN_FOLDER}"]'
