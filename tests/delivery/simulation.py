"""The real delivery machines and the real store, with the network and the clock simulated.

A seed fixes the network, the versions, the faults and the order of every message and job. The
promise is checked after each step. To run many seeds, or to read one as a transcript:

    python -m tests.delivery.simulation 0 10000
    python -m tests.delivery.simulation 1234
"""

import errno
import random
import shutil
import sys
import tempfile
from collections import deque
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from unittest import mock

from blake3 import blake3

from sketchcast._node.delivery.machine import Delivery
from sketchcast._node.delivery.messages import Ask, Offer, Packet, decode
from sketchcast._node.delivery.ports import Job, Note, Send, Setup
from sketchcast._node.delivery.publication import Publication
from sketchcast._node.store.files import Staged
from sketchcast._node.store.shelf import DiskShelf, Record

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
        staged.grow(len(content))
        staged.write(0, content)

        def install(manifest):
            try:
                shelf.install_upload(staged, manifest)
            finally:
                if _read(host.copy) == content and self.versions[-1:] != [content]:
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
        if (stripes := _read(host.copy)) and record_path.exists():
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
        for name, host in self.hosts.items():
            if host.machine:
                host.machine.tick(self.now)
                for changed in host.shelf.changed():
                    host.machine.recheck(changed)
                self.drain(name)

    def step(self, crash_chance=0.0):
        """Deliver one message, or run or finish one job. False if there is nothing to do."""
        choices = [(self._deliver, ends) for ends, queue in self.queues.items() if queue]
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

    def _deliver(self, ends):
        sender, receiver = ends
        send = self.queues[ends].popleft()
        message = decode(send.data)
        self.transcript.append((self.now, sender, receiver, message))
        if send.is_packet:
            self.traffic[ends] += len(message.payload)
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
        self.log(f"{name} runs {job.label}: {'a packet' if isinstance(result, bytes) else result}")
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
            content = _read(self.hosts[name].copy)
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


def _read(path):
    with suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _told(now, sender, receiver, message):
    if isinstance(message, Packet):
        message = message._replace(payload=len(message.payload))
    elif isinstance(message, Offer | Ask):
        message = type(message)(*(len(f) if isinstance(f, bytes) else f for f in message))
    return f"{now:7.2f} {sender} -> {receiver}: {message}"


def changed(rng, old):
    """The next version: one of the kinds of change that files see."""
    new, kind = bytearray(old), rng.choice("pppbbbgsiune")
    if kind == "n" or not old:
        return rng.randbytes(rng.choice([1, 4095, 4097, *range(50_000, 140_000, 9001)]))
    if kind == "p":
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(new)) // 4096 * 4096
            count = len(new[at : at + 4096])
            new[at : at + count] = rng.choice([rng.randbytes(count), bytes(count)])
    elif kind == "b":
        for _ in range(rng.randint(1, 30)):
            new[rng.randrange(len(new))] ^= 1 << rng.randrange(8)
    elif kind == "g":
        new += rng.choice([rng.randbytes, bytes])(rng.randint(1, 9000))
    elif kind == "s":
        del new[-rng.randint(1, 9000) :]
    elif kind == "i":
        new.insert(rng.randrange(len(new)), 7)
    elif kind == "e" and rng.random() < 0.3:
        return b""
    return bytes(new)


def random_world(root, rng):
    names = ["s", *(f"n{i}" for i in range(rng.randint(1, 6)))]
    g, links = rng.choice([16, 16, 16, 32]), {}
    for index, head in enumerate(names[1:], 1):
        for tail in rng.sample(names[:index], min(index, rng.randint(1, 3))):
            # Any counts will do: a node that the plan leaves short asks for the rest.
            links[tail, head] = rng.choice([0, g // 4, g // 2, g // 2, g // 2 + 1, g, g])
    terminals = [name for name in names[1:] if name == names[-1] or rng.random() < 0.35]
    return World(
        root,
        links,
        terminals,
        [name for name in names[1:] if rng.random() < 0.7],
        rng,
        g=g,
        scheme=rng.choice(["passthrough", "paper"]),
        seed=rng.randrange(1000),
        window=rng.choice([40_000, 16 << 20]),
        packet_bytes=rng.choice([20_000, 1 << 20]),
    )


def disturb(world, rng):
    """One fault, or one repair."""
    name = rng.choice(list(world.hosts))
    host, kind = world.hosts[name], rng.choice("kkccrrrrrrweppofttt")
    if kind == "k" and host.machine:
        world.kill(name)
    elif kind == "c":
        world.cut(rng.choice(list(world.links)))
    elif kind == "r":
        for dead in [n for n, h in world.hosts.items() if not h.machine and rng.random() < 0.7]:
            world.start(dead)
        world.connect_all()
    elif kind == "w":
        world.wipe(name)
    elif kind == "e" and name != "s":
        old = _read(host.copy)
        world.edit(name, changed(rng, old) + b"!" if old and rng.random() < 0.7 else None)
    elif kind == "p" and host.setup.is_relay:
        world.poison(name)
    elif kind == "o" and name != "s":
        world.set_caching(name, not host.caching)
    elif kind == "f":
        host.disk_full = not host.disk_full and rng.random() < 0.5
        world.log(f"the disk at {name} is {'full' if host.disk_full else 'fine'}")
    else:
        world.tick(rng.choice([0.3, 1, 4]))


def play(world, rng):
    content = b""
    for _ in range(rng.randint(3, 6)):
        if world.hosts["s"].machine:
            content = changed(rng, content)
            world.publish(content, rng.choice([None, None, 0.1]))
        for _ in range(rng.randint(1, 5)):
            for _ in range(rng.choice([5, 20, 60, 400])):
                if not world.step(crash_chance=0.02):
                    break
            disturb(world, rng)

    # The faults end, though one relay may stay dead. Nobody helps from here on.
    relays = [name for name, host in world.hosts.items() if host.setup.is_relay]
    dead = rng.choice([None, *relays])
    for name, host in world.hosts.items():
        host.disk_full = False
        if name == dead:
            world.kill(name)
        elif not host.machine:
            world.start(name)
    world.connect_all()
    last = None
    if not world.hosts["s"].copy.exists() or rng.random() < 0.3:
        last = world.publish(changed(rng, content))
    world.settle(seconds=45)
    reached = world.reachable()
    for name in world.terminals:
        if name in reached:
            assert _read(world.hosts[name].copy) == world.versions[-1], f"{name} is not up to date"
    if last:
        assert isinstance(last.outcome, dict) == (reached >= set(world.terminals)), last.outcome
    for name, host in world.hosts.items():
        if name in reached and reached | {dead} == set(world.hosts) | {dead}:
            assert host.machine.channels[NAME].is_idle, f"{name} still holds a transfer"


@contextmanager
def quick_disk(segment_blocks=32768):
    """A scratch folder, with no waiting for the disk: no simulated fault loses the page cache."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as root,
        mock.patch("os.fsync", lambda _: None),
        mock.patch("sketchcast._node.delivery.manifest.SEGMENT_BLOCKS", segment_blocks),
    ):
        yield root


def run_seed(seed):
    """Returns the world, or raises with the end of its transcript."""
    rng = random.Random(seed)
    with quick_disk(rng.choice([16, 32768])) as root:
        world = random_world(root, rng)
        world.log(f"links {world.links}, terminals {world.terminals}, {world.hosts['s'].setup}")
        try:
            play(world, rng)
        except Exception as error:
            error.story = world.story()
            error.add_note(f"seed {seed}; `python -m tests.delivery.simulation {seed}` replays it")
            raise
    return world


def main(first, stop=None):
    if stop is None:
        try:
            print(run_seed(first).story())
        except Exception as error:
            print(error.story)
            raise
        return 0
    failed = steps = 0
    for seed in range(first, stop):
        try:
            steps += len(run_seed(seed).transcript)
        except Exception as error:
            failed += 1
            print(f"seed {seed}: {error!r}"[:300], flush=True)
    print(f"{stop - first - failed} passed, {failed} failed, over {steps} events")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
