"""Random networks, versions and faults, played against the real state machines.

A seed fixes the network, the versions, the faults and the order of every message and task. The
promise is checked after each step. To run many seeds on all cores, or to read one as a transcript:

    python -m tests.delivery.simulation 0 10000
    python -m tests.delivery.simulation 1234
"""

import os
import random
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor

from _sketchcast_node.delivery.publication import PreconditionError
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import Answer, Packet
from tests.delivery.promise import read
from tests.delivery.world import NAME, World, quick_disk
from tests.folders import kit


def fresh(rng, size):
    """New bytes: random ones, or text that compresses."""
    if rng.random() < 0.5:
        return rng.randbytes(size)
    words = [rng.randbytes(rng.randint(1, 5)).hex().encode() + b" " for _ in range(50)]
    return b"".join(rng.choices(words, k=size // 3 + 1))[:size]


def changed(rng, old):
    """The next version: one of the kinds of change that files see. None is a removal."""
    new, kind = bytearray(old or b""), rng.choice("pppbbbgsiiidmuner")
    if kind == "n" or not old:
        return fresh(rng, rng.choice([1, 4095, 4097, *range(50_000, 140_000, 9001)]))
    at = rng.randrange(len(new))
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
        new[at:at] = fresh(rng, rng.choice([1, 100, 30_000]))
    elif kind == "d":
        del new[at : at + rng.randint(1, 5000)]
    elif kind == "m":
        new = new[at:] + new[:at]
    elif kind == "e" and rng.random() < 0.3:
        return b""
    elif kind == "r":
        return None
    return bytes(new)


def next_version(world, rng, old):
    """A name mostly stays a file or a folder, and now and then becomes the other."""
    is_folder = isinstance(old, dict) != (rng.random() < (0.1 if old else 0.3))
    if is_folder and world.hosts["s"].setup.scheme == "passthrough":
        return kit.edited(old if isinstance(old, dict) else None, rng, rng.choice([1, 5, 20]))
    return changed(rng, None if isinstance(old, dict) else old)


def garble(rng):
    """What a bad relay does to the messages that it sends."""

    def tamper(message):
        if isinstance(message, Packet | Answer) and len(message.payload) and rng.random() < 0.3:
            return message._replace(payload=rng.randbytes(len(message.payload)))
        if isinstance(message, Manifest) and rng.random() < 0.2:
            return message._replace(digest=rng.randbytes(32))
        return message

    return tamper


def random_stripes(rng, g):
    """Any count will do: a node that the plan leaves short asks for the rest."""
    return rng.choice([0, g // 4, g // 2, g // 2, g // 2 + 1, g, g])


def random_world(root, rng):
    names = ["s", *(f"n{i}" for i in range(rng.randint(1, 6)))]
    g, links = rng.choice([16, 16, 16, 32]), {}
    for index, head in enumerate(names[1:], 1):
        for tail in rng.sample(names[:index], min(index, rng.randint(1, 3))):
            links[tail, head] = random_stripes(rng, g)
    terminals = [name for name in names[1:] if name == names[-1] or rng.random() < 0.35]
    return World(
        root,
        links,
        terminals,
        [name for name in names[1:] if rng.random() < 0.7],
        rng,
        g=g,
        scheme=rng.choice(["passthrough", "passthrough", "paper"]),
        is_fleet=rng.random() < 0.3,
        seed=rng.randrange(1000),
        window=rng.choice([40_000, 16 << 20]),
        packet_bytes=rng.choice([20_000, 1 << 20]),
    )


def reshape(world, rng):
    """A node joins, leaves, or gets other in-links. Links go from older nodes to newer ones."""
    names, links, kind = list(world.hosts), dict(world.links), rng.choice("jlm")
    names.sort(key=lambda name: int(name[1:] or -1))
    if kind == "j":
        names.append(name := f"n{len(world.transcript) + 10}")
    else:
        name = rng.choice(names[1:])
    if kind == "l" and set(world.terminals) != {name}:
        names.remove(name)
        links = {link: count for link, count in links.items() if name not in link}
    else:
        links = {link: count for link, count in links.items() if link[1] != name}
    for index, head in enumerate(names[1:], 1):
        if not any(link[1] == head for link in links):
            for tail in rng.sample(names[:index], min(index, rng.randint(1, 2))):
                links[tail, head] = random_stripes(rng, world.hosts[tail].setup.g)
    world.relink(links)
    if rng.random() < 0.7:
        world.connect_all()


def disturb(world, rng):
    """One fault, or one repair."""
    name = rng.choice(list(world.hosts))
    host, kind = world.hosts[name], rng.choice("kkccrrrrrrweppofssstttnnjj")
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
        old = read(host.copy)
        if not old or rng.random() < 0.3:
            world.edit(name, None)
        elif isinstance(old, dict):
            world.edit(name, kit.edited(old, rng) | kit.tree_of({"stray": b"!"}))
        else:
            world.edit(name, (changed(rng, old) or b"") + b"!")
    elif kind == "t" and host.setup.notary and name != "s" and rng.random() < 0.5:
        world.log(f"{name} turns bad")
        world.tamper[name] = garble(rng)
    elif kind == "p" and host.setup.is_relay:
        world.poison(name)
    elif kind == "o" and name != "s":
        world.set_caching(name, not host.setup.caching)
    elif kind == "n":
        g = rng.choice([16, 32, 64])
        world.replan(name, g, {head: random_stripes(rng, g) for head in host.setup.stripes})
    elif kind == "j":
        reshape(world, rng)
    elif kind == "f":
        host.disk_full = not host.disk_full and rng.random() < 0.5
        world.log(f"the disk at {name} is {'full' if host.disk_full else 'fine'}")
    elif kind == "s":
        link = rng.choice(list(world.links))
        world.pace[link] = rng.choice([0, 1, 3])
        world.log(f"link {link} carries {world.pace[link]} packets per tick")
    else:
        world.tick(rng.choice([0.3, 1, 4]))


def play(world, rng):
    content = b""
    for _ in range(rng.randint(3, 6)):
        if world.hosts["s"].machine:
            content = next_version(world, rng, content)
            world.publish(content, rng.choice([None, None, 0.1]))
            if rng.random() < 0.4:
                world.tick(6)  # so that it overtakes the one before
        for _ in range(rng.randint(1, 5)):
            for _ in range(rng.choice([5, 20, 60, 400])):
                if not world.step(crash_chance=0.02):
                    break
            disturb(world, rng)

    # The faults end, though one relay may stay dead. Nobody helps from here on.
    world.pace.clear()
    world.tamper.clear()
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
    if not world.hosts["s"].shelf.manifests() or rng.random() < 0.3:
        last = world.publish(next_version(world, rng, content))
    world.settle(seconds=45)
    if last and last.outcome and isinstance(last.outcome.error, PreconditionError):
        last = world.publish(last.content)  # as the command does, if another upload came between
        world.settle(seconds=45)
    reached = world.reachable()
    for name in world.terminals:
        if name in reached:
            assert read(world.hosts[name].copy) == world.promise.versions[-1], (
                f"{name} is not up to date"
            )
    if last:
        assert last.has_arrived == (reached >= set(world.terminals)), last.outcome
    for name, host in world.hosts.items():
        if name in reached and reached | {dead} == set(world.hosts) | {dead}:
            assert host.machine.datasets[NAME].is_idle, f"{name} still holds a transfer"
            assert not host.machine.datasets[NAME].earlier, f"{name} still holds an old version"


def run_seed(seed):
    """Returns the world, or raises with the end of its transcript."""
    rng = random.Random(seed)
    with quick_disk(rng.choice([16, 32768])) as root:
        world = random_world(root, rng)
        world.batching = rng.choice([0, 0.5, 0.9])
        world.log(f"links {world.links}, terminals {world.terminals}, {world.hosts['s'].setup}")
        try:
            play(world, rng)
        except Exception as error:
            error.story = world.story()
            error.add_note(f"seed {seed}; `python -m tests.delivery.simulation {seed}` replays it")
            raise
    return world


def try_seed(seed):
    """Returns the number of events, and what went wrong, if anything."""
    try:
        return len(run_seed(seed).transcript), None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return 0, f"seed {seed}: {repr(error)[:300]} at {place.filename}:{place.lineno}"


def run_seeds(seeds):
    """Goes on past a failing seed. Returns whether any failed."""
    failures, events = [], 0
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        for done, (count, failure) in enumerate(pool.map(try_seed, seeds), 1):
            events += count
            if failure:
                failures.append(failure)
                print(failure, file=sys.stderr)
            if done % 500 == 0:
                print(f"{done} of {len(seeds)} seeds, {len(failures)} failed", file=sys.stderr)
    summary = f"{len(seeds) - len(failures)} passed, {len(failures)} failed, over {events} events"
    print(*failures, summary, sep="\n")
    return bool(failures)


def main(first, stop=None):
    if stop is not None:
        return run_seeds(range(first, stop))
    try:
        print(run_seed(first).story())
    except Exception as error:
        print(error.story)
        raise
    return False


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
