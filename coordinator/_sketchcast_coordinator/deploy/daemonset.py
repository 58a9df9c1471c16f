"""Kubernetes manifests for a fleet: one source, and a replica on every node of the cluster."""

from _sketchcast_coordinator.deploy.container import DATA, PORT, USER_ID
from _sketchcast_coordinator.deploy.kubernetes import (
    APP,
    CONTAINER_SECURITY,
    POD_SECURITY,
    probes,
    volume_claim,
)
from _sketchcast_coordinator.topology.writing import quoted

_SOURCE = f"{{{APP}, app.kubernetes.io/component: source}}"
_REPLICA = f"{{{APP}, app.kubernetes.io/component: replica}}"
_HOST_FOLDER = "/var/lib/sketchcast"

_SERVICE = f"""\
apiVersion: v1
kind: Service
metadata:
  name: sketchcast-source
  labels: {_SOURCE}
spec:
  selector: {_SOURCE}
  ports:
    - {{name: https, port: {PORT}, targetPort: https}}
"""


def fleet_manifests(image: str, storage: str) -> str:
    """`storage` is the size of the source's volume, as a Kubernetes quantity."""
    header = f"""\
# Written by `sketchcast deploy kubernetes`: a source, and a replica on every node.
#
# It needs a namespace that allows hostPath volumes, a default storage class, and the image
# {quoted(image)} (built from deploy/Dockerfile). The replicas start once this has made
# the Secret with their invite:
#
#   kubectl exec sketchcast-source-0 -- sketchcast invite --expires never |
#     kubectl create secret generic sketchcast-invite --from-file=invite=/dev/stdin
#
# Each node then has the published files in {_HOST_FOLDER}/files.
# These manifests follow the Kubernetes schema, but have not run on a cluster.
"""
    return header + "---\n".join((_SERVICE, _source(image, storage), _replicas(image)))


def _source(image: str, storage: str) -> str:
    return f"""\
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sketchcast-source
  labels: {_SOURCE}
spec:
  serviceName: sketchcast-source
  replicas: 1
  selector:
    matchLabels: {_SOURCE}
  template:
    metadata:
      labels: {_SOURCE}
    spec:
{POD_SECURITY}
      containers:
        - name: sketchcast
          image: {quoted(image)}
          args: [serve]
          env:
            - {{name: SKETCHCAST_DATA, value: {DATA}/source}}
            - {{name: SKETCHCAST_HOST, value: "0.0.0.0"}}
            - {{name: SKETCHCAST_ADVERTISE, value: "https://sketchcast-source:{PORT}"}}
            - {{name: XDG_CONFIG_HOME, value: {DATA}/config}}
          ports:
            - {{name: https, containerPort: {PORT}}}
{probes("port: https, scheme: HTTPS")}
{CONTAINER_SECURITY}
          volumeMounts:
            - {{name: data, mountPath: {DATA}}}
{volume_claim(storage)}"""


def _replicas(image: str) -> str:
    return f"""\
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: sketchcast-replica
  labels: {_REPLICA}
spec:
  selector:
    matchLabels: {_REPLICA}
  template:
    metadata:
      labels: {_REPLICA}
    spec:
{POD_SECURITY}
      initContainers:
        - name: own-folder  # the kubelet makes a host's folder for root, whatever fsGroup says
          image: {quoted(image)}
          command: [chown, "{USER_ID}:{USER_ID}", {DATA}]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {{drop: [ALL], add: [CHOWN]}}
          volumeMounts:
            - {{name: data, mountPath: {DATA}}}
      containers:
        - name: sketchcast
          image: {quoted(image)}
          args: [join]
          env:
            - name: SKETCHCAST_INVITE
              valueFrom: {{secretKeyRef: {{name: sketchcast-invite, key: invite}}}}
            - name: SKETCHCAST_NAME
              valueFrom: {{fieldRef: {{fieldPath: spec.nodeName}}}}
            - name: POD_IP
              valueFrom: {{fieldRef: {{fieldPath: status.podIP}}}}
            - {{name: SKETCHCAST_RELAY, value: "[$(POD_IP)]:{PORT}"}}
            - {{name: SKETCHCAST_DATA, value: {DATA}/replica}}
            - {{name: SKETCHCAST_INTO, value: {DATA}/files}}
          ports:
            - {{name: relay, containerPort: {PORT}}}
          readinessProbe: {{tcpSocket: {{port: relay}}}}
{CONTAINER_SECURITY}
          volumeMounts:
            - {{name: data, mountPath: {DATA}}}
      volumes:
        - {{name: data, hostPath: {{path: {_HOST_FOLDER}, type: DirectoryOrCreate}}}}
"""
