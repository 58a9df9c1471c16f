"""The real delivery machines and the real store, with the network and the clock simulated."""

import errno
import shutil
import tempfile
from collections import Counter, deque
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from pathlib import Path
from unittest import mock

from blake3 import blake3

from _sketchcast_node.delivery.machine import Delivery
from _sketchcast_node.delivery.ports import Job, Note, Send, Setup
from _sketchcast_node.delivery.publication import Publication
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.protocol.messages import Ask, Offer, Packet, decode
from _sketchcast_node.store.shelf import DiskShelf, Record

NAME = "file"


class Crash(BaseException):
    """The process dies inside a job."""


@dataclass
class Host:
    setup: Setup
    root: Path
    caching: bool
    machine: Delivery | None = None
    shelf: DiskShelf | None = None
    inputs: dict = field(default_factory=dict)
    jobs: list = field(default_factory=list)  # not yet run
    results: list = field(default_factory=list)  # run, and not yet handed back
    disk_full: bool = False

    @cached_property
    def copy(self):
        return self.root / ("cache" if self.setup.is_relay else "files") / NAME


class World:
    """Nodes, and FIFO queues between them. `links` maps (tail, head) to a number of stripes."""

    def __init__(self, root, links, terminals, caches, rng, **settings):
        self.rng, self.links, self.terminals = rng, links, tuple(terminals)
        self.now, self.transcript = 0.0, []
        self.queues = {}  # (sender, receiver) -> messages, while the link is up
        self.traffic = dict.fromkeys(links, 0)  # payload bytes
        self.pace = {}  # the slow links, and the packets that each carries per tick
        self._carried = Counter()  # packets since the last tick
        self.hosts = {}
        settings = {"g": 16, "scheme": "passthrough", "change": 0.05, "seed": 0} | settings
        packet_bytes = settings.pop("packet_bytes", 1 << 16)
        for name in dict.fromkeys(["s", *(end for link in links for end in link)]):
            stripes = {head: count for (tail, head), count in links.items() if tail == name}
            setup = Setup(
                name=name,
                is_source=name == "s",
                terminals=self.terminals,
                tails=tuple(tail for tail, head in links if head == name),
                stripes=stripes,
                packet_bytes=dict.fromkeys(stripes, packet_bytes),
                era=1,
                **settings,
            )
            self.hosts[name] = Host(setup, Path(root, name), name in caches)
        self.versions = []  # every content that the source has stored, oldest first
        self.seen = dict.fromkeys(terminals, -1)  # the newest of them that each has shown
        self.edited = {}  # what a user has left at a terminal: bytes, or None for no file
        self.publications = []
        for name in self.hosts:
            self.start(name)
        self.connect_all()

    def log(self, text):
        self.transcript.append(f"{self.now:7.2f} {text}")

    # What can happen

    def start(self, name):
        host = self.hosts[name]
        self.log(f"{name} starts")
        host.shelf = DiskShelf(host.root, coded=host.setup.is_relay)
        host.machine = Delivery(
            host.setup,
            host.shelf,
            caching=host.caching,
            inputs=dict(host.inputs),
            save_inputs=host.inputs.update,
            now=self.now,
        )
        self.drain(name)

    def kill(self, name):
        self.log(f"{name} is killed")
        host = self.hosts[name]
        host.machine, host.jobs, host.results = None, [], []
        for link in self.links:
            if name in link:
                self.cut(link)

    def wipe(self, name):
        self.kill(name)
        self.log(f"{name} is wiped")
        host = self.hosts[name]
        shutil.rmtree(host.root, ignore_errors=True)
        host.inputs.clear()
        host.setup = Setup(**vars(host.setup) | {"era": host.setup.era + 1})
        if name in self.seen:
            self.seen[name], self.edited[name] = -1, None

    def cut(self, link):
        if link in self.queues:
            self.log(f"link {link} breaks")
            for ends in (link, link[::-1]):
                del self.queues[ends]
            for name, peer in (link, link[::-1]):
                if machine := self.hosts[name].machine:
                    machine.disconnect(peer)
                    self.drain(name)

    def connect(self, link):
        if link not in self.queues and all(self.hosts[end].machine for end in link):
            self.log(f"link {link} is up")
            self.queues[link], self.queues[link[::-1]] = deque(), deque()
            for name, peer in (link, link[::-1]):
                self.hosts[name].machine.connect(peer)
                self.drain(name)

    def connect_all(self):
        for link in self.links:
            self.connect(link)

    def publish(self, content, share=None):
        host = self.hosts["s"]
        staged, shelf = host.shelf.stage(), host.shelf
        staged.resize(len(content))
        staged.write(0, content)

        def install(manifest):
            try:
                shelf.install_upload(staged, manifest)
            finally:
                if read(host.copy) == content and self.versions[-1:] != [content]:
                    self.versions.append(content)

        publication = Publication(len(content), blake3(content).digest(), share, install, 30)
        self.publications.append((publication, content))
        self.log(f"publish {len(content)} bytes, budget {share}")
        host.machine.publish(NAME, publication)
        self.drain("s")
        return publication

    def edit(self, name, content):
        """A user overwrites or deletes a copy. A running job could lose the race, so none runs."""
        host = self.hosts[name]
        self.log(f"the copy at {name} is {'deleted' if content is None else 'edited'}")
        host.copy.unlink(missing_ok=True)
        if content is not None:
            host.copy.parent.mkdir(parents=True, exist_ok=True)
            host.copy.write_bytes(content)
        self.edited[name] = content

    def poison(self, name):
        """A relay's cache goes wrong in a way that the relay itself cannot see."""
        host = self.hosts[name]
        record_path = host.root / "records" / "cache" / NAME
        if (stripes := read(host.copy)) and record_path.exists():
            self.kill(name)
            self.log(f"the cache at {name} is poisoned")
            stripes = bytes([stripes[0] ^ 1]) + stripes[1:]
            host.copy.write_bytes(stripes)
            record = Record.load(record_path)._replace(checksum=blake3(stripes).digest())
            record_path.write_bytes(record.dump())

    def set_caching(self, name, caching):
        host = self.hosts[name]
        self.log(f"caching at {name} is now {caching}")
        host.caching = caching
        if host.machine:
            host.machine.set_caching(caching)
            self.drain(name)

    def tick(self, seconds):
        self.now += seconds
        self._carried.clear()
        for name, host in self.hosts.items():
            if host.machine:
                host.machine.tick(self.now)
                for changed in host.shelf.changed():
                    host.machine.recheck(changed)
                self.drain(name)

    def step(self, crash_chance=0.0):
        """Deliver one message, or run or finish one job. False if there is nothing to do."""
        choices = [(self._deliver, ends) for ends in self.queues if self._is_due(ends)]
        for name, host in self.hosts.items():
            choices += [(self._run, name)] * bool(host.jobs)
            choices += [(self._finish, name)] * bool(host.results)
        if not choices:
            return False
        action, subject = self.rng.choice(choices)
        if action == self._run and self.rng.random() < crash_chance:
            self._run_and_crash(subject)
        else:
            action(subject)
        self.check(subject if action == self._run else None)
        return True

    def settle(self, seconds=0):
        """Run until nothing is left to do, and on for this long."""
        for _ in range(seconds // 3 + 1):
            for _ in range(50_000):
                if not self.step():
                    break
            else:
                raise AssertionError("the nodes never come to rest")
            if seconds:
                self.tick(3)

    def drain(self, name):
        host = self.hosts[name]
        for effect in host.machine.drain():
            match effect:
                case Send():
                    self.queues[name, effect.peer].append(effect)
                case Job():
                    host.jobs.append(effect)
                case Note():
                    self.log(f"{name} notes: {effect.text}")
                    assert "internal error" not in effect.text

    def _is_due(self, ends):
        queue, has_room = self.queues[ends], self._carried[ends] < self.pace.get(ends, inf)
        return queue and (has_room or not queue[0].is_packet)

    def _deliver(self, ends):
        sender, receiver = ends
        send = self.queues[ends].popleft()
        message = decode(send.data)
        self.transcript.append((self.now, sender, receiver, message))
        if send.is_packet:
            self.traffic[ends] += len(message.payload)
            self._carried[ends] += 1
            self.hosts[sender].machine.sent(receiver)
            self.drain(sender)
        self.hosts[receiver].machine.receive(sender, message, len(send.data))
        self.drain(receiver)

    def _run(self, name):
        host = self.hosts[name]
        job = host.jobs.pop(self.rng.randrange(len(host.jobs)))
        try:
            if host.disk_full and job.label not in ("read", "inspect", "discard"):
                raise OSError(errno.ENOSPC, "No space left on device")
            result = job.run()
        except OSError as error:
            result = error
        self.log(f"{name} runs {job.label}: {'a packet' if job.label == 'read' else result}")
        host.results.append((job, result))

    def _run_and_crash(self, name):
        replace, calls = Staged.replace, iter(range(self.rng.randrange(2), -9, -1))

        def replace_then_crash(*args, **kwargs):
            replace(*args, **kwargs)
            if next(calls) == 0:
                raise Crash

        with mock.patch.object(Staged, "replace", replace_then_crash):
            try:
                self._run(name)
            except Crash:
                self.kill(name)

    def _finish(self, name):
        host = self.hosts[name]
        job, result = host.results.pop(self.rng.randrange(len(host.results)))
        job.done(result)
        self.drain(name)

    # The promise

    def check(self, writer):
        """Only a job writes to a node's folder, so only that node's file is read again."""
        for name in {writer} & set(self.terminals):
            content = read(self.hosts[name].copy)
            if name in self.edited and content == self.edited[name]:
                continue
            self.edited.pop(name, None)
            if content is None:
                assert self.seen[name] < 0, f"{name} has lost its file"
                continue
            later = self.versions[max(0, self.seen[name]) :]
            assert content in self.versions, f"{name} shows bytes that were never published"
            assert content in later, f"{name} has gone back to an older version"
            self.seen[name] = max(0, self.seen[name]) + later.index(content)
        for publication, content in self.publications:
            if isinstance(publication.outcome, dict):
                for name in set(self.terminals) - set(self.edited):
                    newer = self.versions[: self.seen[name] + 1]
                    assert content in newer, f"an acknowledged version is not on disk at {name}"
        self.publications = [entry for entry in self.publications if entry[0].outcome is None]

    def reachable(self):
        reached = {"s"}
        for _ in self.hosts:
            reached |= {
                head for tail, head in self.links if tail in reached and (tail, head) in self.queues
            }
        return reached

    def story(self):
        return "\n".join(
            line if isinstance(line, str) else _told(*line) for line in self.transcript
        )


def read(path):
    with suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _told(now, sender, receiver, message):
    if isinstance(message, Packet):
        message = message._replace(payload=len(message.payload))
    elif isinstance(message, Offer | Ask):
        message = type(message)(*(len(f) if isinstance(f, bytes) else f for f in message))
    return f"{now:7.2f} {sender} -> {receiver}: {message}"


@contextmanager
def quick_disk(segment_blocks=32768):
    """A scratch folder, with no waiting for the disk: no simulated fault loses the page cache."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as root,
        mock.patch("os.fsync", lambda _: None),
        mock.patch("_sketchcast_node.protocol.manifest.SEGMENT_BLOCKS", segment_blocks),
    ):
        yield root
