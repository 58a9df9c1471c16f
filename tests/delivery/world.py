"""The real delivery machines and the real store, with the network and the clock simulated."""

import errno
import shutil
import tempfile
from collections import Counter, deque
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from unittest import mock

from blake3 import blake3

from _sketchcast_node.alignment.file import compresses
from _sketchcast_node.delivery import effects as do
from _sketchcast_node.delivery.machine import Delivery
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.delivery.publication import Publication
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.messages import Answer, Offer, Packet, Query, Shortfall, decode
from _sketchcast_node.store.records import Record
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.store.tasks import Runner
from _sketchcast_node.store.trees import folder_copy, patrol
from tests.delivery.promise import Promise, Published, identity, read
from tests.folders import kit

NAME = "file"


class Crash(BaseException):
    """The process dies inside a task."""


@dataclass(frozen=True)
class Keys:
    """A notary whose signatures only a test's own forgeries get wrong."""

    name: str

    def sign(self, statement):
        return blake3(self.name.encode() + b" " + statement).digest()

    def verify(self, statement, signature):
        return self.verify_member("s", statement, signature)

    def verify_member(self, node, statement, signature):
        return signature == Keys(node).sign(statement)


@dataclass
class Host:
    setup: Setup
    root: Path
    machine: Delivery | None = None
    shelf: DiskShelf | None = None
    runner: Runner | None = None
    inputs: dict = field(default_factory=dict)
    tasks: list = field(default_factory=list)  # not yet run, each with its function
    results: list = field(default_factory=list)  # run, and not yet handed back
    disk_full: bool = False
    is_due: bool = False  # it has had events since it was last drained

    @cached_property
    def copy(self):
        return self.root / ("cache" if self.setup.is_relay else "files") / NAME


class World:
    """Nodes, and FIFO queues between them. `links` maps (tail, head) to a number of stripes."""

    def __init__(self, root, links, terminals, caches, rng, **settings):
        self.rng, self.links, self.terminals = rng, dict(links), tuple(terminals)
        self.root, self.now, self.transcript = root, 0.0, []
        self.queues = {}  # (sender, receiver) -> messages, while the link is up
        self.traffic = Counter(dict.fromkeys(links, 0))  # payload bytes
        self.pace = {}  # the slow links, and the full packets that each carries per tick
        self.tamper = {}  # node -> a function from each message that it sends to another, or None
        self.batching = 0.0  # the chance that a node takes in another event before it acts
        self._carried = Counter()  # packets since the last tick
        self.hosts, self.promise = {}, Promise(terminals)
        self._packet_bytes = settings.pop("packet_bytes", 1 << 16)
        self._is_fleet = settings.pop("is_fleet", False)
        self._settings = {"g": 16, "scheme": "passthrough", "change": 0.05, "seed": 0} | settings
        for name in dict.fromkeys(["s", *(end for link in links for end in link)]):
            self._add_host(name, caching=name in caches)
        for name in self.hosts:
            self.start(name)
        self.connect_all()

    def _add_host(self, name, caching):
        setup = Setup(
            name=name,
            is_source=name == "s",
            is_terminal=name in self.terminals,
            era=1,
            caching=caching,
            notary=Keys(name) if self._is_fleet else None,
            **self._place(name),
            **self._settings,
        )
        self.hosts[name] = Host(setup, Path(self.root, name))

    def _place(self, name):
        stripes = {head: count for (tail, head), count in self.links.items() if tail == name}
        return {
            "terminals": self.terminals if name == "s" else (),
            "tails": tuple(tail for tail, head in self.links if head == name),
            "stripes": stripes,
            "packet_bytes": dict.fromkeys(stripes, self._packet_bytes),
        }

    def log(self, text):
        self.transcript.append(f"{self.now:7.2f} {text}")

    # What can happen

    def start(self, name):
        host = self.hosts[name]
        self.log(f"{name} starts")
        host.shelf = DiskShelf(host.root, coded=host.setup.is_relay)
        host.runner = Runner(host.shelf, host.inputs.update)
        host.machine = Delivery(host.setup, host.shelf, dict(host.inputs), self.now)
        self.drain(name)

    def kill(self, name):
        self.log(f"{name} is killed")
        host = self.hosts[name]
        host.machine, host.runner, host.tasks, host.results = None, None, [], []
        host.is_due = False
        for link in self.links:
            if name in link:
                self.cut(link)
        if name == "s":
            self.promise.publications = []

    def wipe(self, name):
        self.kill(name)
        self.log(f"{name} is wiped")
        host = self.hosts[name]
        shutil.rmtree(host.root, ignore_errors=True)
        host.inputs.clear()
        host.setup = replace(host.setup, era=host.setup.era + 1)
        self.promise.note_wipe(name)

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

    def configure(self, name, **changes):
        host = self.hosts[name]
        host.setup = replace(host.setup, **changes)
        if host.machine:
            host.machine.configure(host.setup)
            self.drain(name)

    def replan(self, name, g, stripes):
        """One node takes a new plan. Its neighbours may do so later, or never."""
        self.log(f"{name} takes a plan of {stripes} out of {g}")
        self.links |= {(name, head): count for head, count in stripes.items()}
        self.configure(name, g=g, stripes=self._place(name)["stripes"])

    def relink(self, links):
        """The network changes. A node that is new to it is a terminal, and one left out is gone."""
        self.log(f"the links are now {links}")
        for link in [link for link in self.links if link not in links]:
            self.cut(link)
        names = dict.fromkeys(["s", *(end for link in links for end in link)])
        for name in [name for name in self.hosts if name not in names]:
            self.kill(name)
            del self.hosts[name]
        new = [name for name in names if name not in self.hosts]
        self.links = dict(links)
        self.terminals = (*(t for t in self.terminals if t in names), *new)
        for name in self.hosts:
            self.configure(name, **self._place(name))
        self.promise.note_terminals(self.terminals)
        for name in new:
            self._add_host(name, caching=True)
            self.start(name)

    def publish(self, content, share=None, **details):
        """`content` is bytes, a tree as in tests/folders/kit.py, or None for a removal."""
        host = self.hosts["s"]
        kind, size, digest = identity(content)
        upload = kit.upload(host.shelf, NAME, content)[0] if kind == "folder" else None
        if kind == "file":
            upload = host.shelf.stage()
            upload.resize(len(content))
            upload.write(0, content)
        details |= {"kind": kind, "compresses": kind == "file" and compresses(content)}
        publication = Publication(NAME, size, digest, upload, share=share, **details)
        self.log(f"publish {kind}, {size} bytes, budget {share}")
        published = Published(host.machine.publish(publication), content, publication.wait)
        self.promise.publications.append(published)
        self.drain("s")
        return published

    def edit(self, name, content):
        """A user overwrites or deletes a copy. A running task could lose the race, so none runs."""
        host = self.hosts[name]
        self.log(f"the copy at {name} is {'deleted' if content is None else 'edited'}")
        shutil.rmtree(host.copy, ignore_errors=True)
        host.copy.unlink(missing_ok=True)
        if isinstance(content, dict):
            kit.write_tree(host.copy, content)
        elif content is not None:
            host.copy.parent.mkdir(parents=True, exist_ok=True)
            host.copy.write_bytes(content)
        self.promise.edited[name] = content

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
        self.log(f"caching at {name} is now {caching}")
        self.configure(name, caching=caching)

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
        """Deliver one message, or run or finish one task. False if there is nothing to do."""
        waiting = compress(self.queues, self.queues.values())
        choices = [(self._deliver, ends) for ends in waiting if self._is_due(ends)]
        for name, host in self.hosts.items():
            if host.tasks:
                choices.append((self._run, name))
            if host.results:
                choices.append((self._finish, name))
            if host.is_due:
                choices.append((self.drain, name))
        if not choices:
            return False
        action, subject = self.rng.choice(choices)
        if action == self._run and self.rng.random() < crash_chance:
            self._run_and_crash(subject)
        else:
            action(subject)
        # Only a task writes to a node's folder, so only that node's copy is read again.
        if action == self._run and subject in self.terminals:
            self.promise.check_copy(subject, read(self.hosts[subject].copy))
        self.promise.check_acknowledgements()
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
        host.is_due = False
        for effect in host.machine.drain():
            match effect:
                case do.Send():  # the link may have broken since
                    self.queues.get((name, effect.peer), []).append(effect)
                case do.Task() if self.batching and (result := host.runner.do_at_once(effect)):
                    host.results.append(result)
                case do.Task():
                    host.tasks.append((effect, host.runner.begin(effect)))
                case do.Note():
                    self.log(f"{name} notes: {effect.text}")
                    assert "internal error" not in effect.text
                case do.Conclusion():
                    self.promise.note_outcome(effect.ticket, effect.outcome)
                case _:
                    host.runner.apply(effect)

    def _drain_soon(self, name):
        self.hosts[name].is_due = True
        if not self.batching or self.rng.random() >= self.batching:
            self.drain(name)

    def _is_due(self, ends):
        has_room = ends not in self.pace or self._carried[ends] < self.pace[ends]
        return has_room or not self.queues[ends][0].is_packet

    def _deliver(self, ends):
        sender, receiver = ends
        send = self.queues[ends].popleft()
        message = decode(send.data)
        self.transcript.append((self.now, sender, receiver, message))
        if send.is_packet:
            self.traffic[ends] += len(message.payload)
            self._carried[ends] += len(message.payload) / self._packet_bytes
            self.hosts[sender].machine.sent(receiver)
            self._drain_soon(sender)
        if sender in self.tamper and (message := self.tamper[sender](message)) is None:
            return
        try:
            self.hosts[receiver].machine.receive(sender, message, len(send.data))
        except ProtocolError as error:
            if not self.tamper:
                raise
            self.log(f"{receiver} refuses a message of {sender}: {error}")
            self.drain(receiver)
            self.cut(ends if ends in self.links else ends[::-1])
        self._drain_soon(receiver)

    def _run(self, name):
        host = self.hosts[name]
        task, run = host.tasks.pop(self.rng.randrange(len(host.tasks)))
        try:
            if host.disk_full and not isinstance(task.work, do.Pack | do.Inspect | do.Discard):
                result = do.Result(task, OSError(errno.ENOSPC, "No space left on device"))
            else:
                result = run()
        finally:
            if isinstance(task.work, do.Install):
                self.promise.note_install(task.work.manifest, read(host.copy))
        told = "a packet" if isinstance(task.work, do.Pack) else repr(result.value)[:200]
        self.log(f"{name} runs {type(task.work).__name__}: {told}")
        host.results.append(result)

    def _run_and_crash(self, name):
        put_in_place, calls = Staged.replace, iter(range(self.rng.randrange(2), -9, -1))

        def replace_then_crash(*args, **kwargs):
            put_in_place(*args, **kwargs)
            if next(calls) == 0:
                raise Crash

        with mock.patch.object(Staged, "replace", replace_then_crash):
            try:
                self._run(name)
            except Crash:
                self.kill(name)

    def _finish(self, name):
        host = self.hosts[name]
        result = host.results.pop(self.rng.randrange(len(host.results)))
        host.runner.end(result)
        host.machine.finish(result)
        self._drain_soon(name)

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


def _told(now, sender, receiver, message):
    if isinstance(message, Packet | Answer):
        message = message._replace(payload=len(message.payload))
    elif isinstance(message, Offer | Shortfall | Query):
        message = type(message)(*(len(f) if isinstance(f, bytes) else f for f in message))
    return f"{now:7.2f} {sender} -> {receiver}: {message}"


@contextmanager
def quick_disk(segment_blocks=32768):
    """A scratch folder, with no waiting for the disk: no simulated fault loses the page cache."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as root,
        mock.patch("os.fsync", lambda _: None),
        mock.patch.object(patrol.Patrol, "nudge", patrol.Patrol.step),  # and not in a thread
        mock.patch.object(patrol, "_CPU_SHARE", 1000),  # so that it sees all, at any speed
        mock.patch.object(folder_copy, "GRACE_SECONDS", 0),
        mock.patch("_sketchcast_node.protocol.manifest.SEGMENT_BLOCKS", segment_blocks),
    ):
        yield root
