"""Kubernetes manifests for a topology: a StatefulSet of one pod for each daemon."""

from collections.abc import Sequence
from hashlib import sha256

from _sketchcast_coordinator.deploy.container import (
    DATA,
    PORT,
    TOKEN_FILE,
    TOKEN_FOLDER,
    USER_ID,
)
from _sketchcast_coordinator.deploy.naming import host_names
from _sketchcast_coordinator.deploy.text import arguments, block
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.writing import dump_topology, quoted
from _sketchcast_node.errors import SketchcastError

_CONFIG_MAP_BYTES = 1 << 20
_COORDINATOR_STORAGE = "1Gi"
APP = "app.kubernetes.io/name: sketchcast"

POD_SECURITY = f"""\
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set SKETCHCAST_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: {USER_ID}
        runAsGroup: {USER_ID}
        fsGroup: {USER_ID}
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {{type: RuntimeDefault}}"""

CONTAINER_SECURITY = """\
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}"""

# Gives each pod the address POD.sketchcast, wherever it is scheduled.
_PEERS = f"""\
apiVersion: v1
kind: Service
metadata:
  name: sketchcast
  labels: {{{APP}}}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{{APP}}}
  ports:
    - {{name: http, port: {PORT}, targetPort: http}}
"""

_COORDINATOR_SERVICE = f"""\
apiVersion: v1
kind: Service
metadata:
  name: sketchcast-coordinator
  labels: {{{APP}}}
spec:
  selector: {{{APP}, app.kubernetes.io/component: coordinator}}
  ports:
    - {{name: http, port: {PORT}, targetPort: http}}
"""


def kubernetes_manifests(topology: Topology, image: str, storage: str) -> str:
    """`storage` is the size of each node's volume, as a Kubernetes quantity."""
    hosts, text = host_names(topology.nodes), dump_topology(topology)
    if len(text.encode()) > _CONFIG_MAP_BYTES:
        raise SketchcastError(
            "the topology is larger than the 1 MiB that a ConfigMap holds; shorten its node names"
        )
    addresses = [
        f"--node={node}=http://sketchcast-{host}-0.sketchcast:{PORT}"
        for node, host in hosts.items()
    ]
    coordinator = ["coordinator", "/topology/topology.yaml", *addresses]
    documents = [
        _PEERS,
        _COORDINATOR_SERVICE,
        _config_map(text),
        _stateful_set("coordinator", coordinator, image, _COORDINATOR_STORAGE, text),
        *(
            _stateful_set(host, ["node", f"--name={node}"], image, storage)
            for node, host in hosts.items()
        ),
    ]
    return _header(topology, image) + "---\n".join(documents)


def _header(topology: Topology, image: str) -> str:
    return f"""\
# Written by `sketchcast deploy kubernetes` for the topology {quoted(topology.name)}.
#
# It needs a namespace of its own, a default storage class, the image {quoted(image)}
# (built from deploy/Dockerfile), and the token in a Secret, which this file does not hold:
#
#   kubectl create secret generic sketchcast-token --from-literal=token="$(openssl rand -hex 24)"
#
# These manifests follow the Kubernetes schema, but have not run on a cluster.
"""


def _config_map(topology: str) -> str:
    return f"""\
apiVersion: v1
kind: ConfigMap
metadata:
  name: sketchcast-topology
  labels: {{{APP}}}
data:
  topology.yaml: {block(topology, 4)}
"""


def _stateful_set(
    component: str, command: Sequence[str], image: str, storage: str, topology: str | None = None
) -> str:
    labels = f"{{{APP}, app.kubernetes.io/component: {component}}}"
    annotations = mount = volume = ""
    if topology is not None:
        # The digest makes `kubectl apply` restart the coordinator when the topology changes.
        digest = sha256(topology.encode()).hexdigest()[:16]
        annotations = f'\n      annotations: {{sketchcast/topology: "{digest}"}}'
        mount = "\n            - {name: topology, mountPath: /topology, readOnly: true}"
        volume = "\n        - {name: topology, configMap: {name: sketchcast-topology}}"
    return f"""\
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sketchcast-{component}
  labels: {labels}
spec:
  serviceName: sketchcast
  replicas: 1
  selector:
    matchLabels: {labels}
  template:
    metadata:
      labels: {labels}{annotations}
    spec:
{POD_SECURITY}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{{APP}}}
      containers:
        - name: sketchcast
          image: {quoted(image)}
          args:
{arguments(command, 12)}
          env:
            - {{name: SKETCHCAST_TOKEN_FILE, value: {TOKEN_FILE}}}
            - {{name: SKETCHCAST_DATA, value: {DATA}}}
            - {{name: SKETCHCAST_HOST, value: "0.0.0.0"}}
            - {{name: SKETCHCAST_PORT, value: "{PORT}"}}
          ports:
            - {{name: http, containerPort: {PORT}}}
{probes("port: http")}
{CONTAINER_SECURITY}
          volumeMounts:
            - {{name: data, mountPath: {DATA}}}
            - {{name: token, mountPath: {TOKEN_FOLDER}, readOnly: true}}{mount}
      volumes:
        - {{name: token, secret: {{secretName: sketchcast-token}}}}{volume}
{volume_claim(storage)}"""


def probes(port: str) -> str:
    health = f"httpGet: {{path: /healthz, {port}}}, timeoutSeconds: 5"
    return f"""\
          startupProbe: {{{health}, periodSeconds: 2, failureThreshold: 150}}
          readinessProbe: {{{health}}}
          livenessProbe: {{{health}, failureThreshold: 6}}"""


def volume_claim(storage: str) -> str:
    return f"""\
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {{storage: {quoted(storage)}}}
"""
