import re
from itertools import product

from _sketchcast_coordinator.deploy.naming import host_names


def test_plain_names_stay_readable():
    hosts = host_names(["s", "1", "São Paulo", "NO", "Gießen"])
    assert " ".join(hosts.values()) == "node-s node-1 node-sao-paulo node-no node-giessen"


def test_a_name_cannot_take_the_hashed_label_of_another():
    for others in (["A", "a"], ["東京"]):
        taken = host_names(others)[others[0]].removeprefix("node-")
        assert len(set(host_names([*others, taken]).values())) == len(others) + 1


def test_a_new_namesake_does_not_inherit_a_volume():
    assert host_names(["Berlin"])["Berlin"] not in host_names(["Berlin", "berlin"]).values()


def test_labels_are_valid_distinct_and_independent_of_order():
    short = ["".join(letters) for n in (1, 2, 3) for letters in product("aAá-_ 1東", repeat=n)]
    names = [*short, *("x" * 23 + name for name in short)]
    hosts = host_names(names)
    assert hosts == host_names(names[::-1])
    assert len(set(hosts.values())) == len(names)
    for host in hosts.values():
        assert re.fullmatch("node(-[a-z0-9]+)+", host)
        assert len(f"sketchcast-{host}") <= 52
