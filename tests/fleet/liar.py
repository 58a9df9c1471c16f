"""A relay that alters what it sends: `python liar.py MODE_FILE join ...`.

It is the real program but for that. MODE_FILE names the kind of lie, and is read for each message.
Each lie leaves a line in the log.
"""

import sys
from pathlib import Path

from _sketchcast_node.daemon.link import Link
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import Answer, Packet, Report, decode, encode
from sketchcast.__main__ import main

MODE = Path(sys.argv.pop(1))
honestly_send = Link.send
first_manifests = {}


def altered(message):
    if isinstance(message, Manifest):
        first_manifests.setdefault(message.name, message)
    match MODE.read_text(), message:
        case "bytes", Packet() | Answer() if len(message.payload):
            return message._replace(payload=bytes(byte ^ 1 for byte in message.payload))
        case "digest", Manifest():
            return message._replace(digest=bytes(32))
        case "removal", Manifest():
            stamp = message.stamp._replace(version=message.stamp.version + 1)
            return message._replace(stamp=stamp, kind="removed", size=0)
        case "rollback", Manifest():
            return first_manifests[message.name]
        case "receipt", Report() if message.stored:
            return message._replace(node="off")
    return message


def send(link, data, *arguments, **options):
    message = decode(data)
    if (lie := altered(message)) is not message:
        print(f"lied: {MODE.read_text()}", file=sys.stderr, flush=True)
        data = encode(lie)
        if isinstance(lie, Report):
            honestly_send(link, encode(message), *arguments, **options)
    honestly_send(link, data, *arguments, **options)


Link.send = send
main()
