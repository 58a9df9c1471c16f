"""Limits that several packages share. docs/guarantees.md states those that concern users."""

MAX_FILE_BYTES = 1 << 40
MAX_FILES = 1024
MAX_NAMES = 20_000  # with those that were removed, which every node remembers
MAX_FILE_NAME_BYTES = 255
MAX_MESSAGE_BYTES = 2 << 20  # unless it is a packet or an answer
MAX_PAYLOAD_BYTES = 4 << 20
MAX_NODES = 1000
MAX_NEIGHBOURS = 4096
MAX_LINKS = 10_000
MAX_TERMINALS = 256
MAX_NODE_NAME_BYTES = 128
MAX_TOPOLOGY_BYTES = 2 << 20

# Nothing here gains from BLAS threads. The spelling tells this setting from a user's own "1".
OWN_BLAS_THREADS = "01"
