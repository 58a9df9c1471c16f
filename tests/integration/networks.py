"""Small topologies for tests."""


def network(links, terminals, **keys):
    """`links` is like "s>a a>t:2", with a capacity of 10 unless one is given."""
    parsed = []
    for link in links.split():
        ends, _, capacity = link.partition(":")
        tail, head = ends.split(">")
        parsed.append({"from": tail, "to": head, "capacity": float(capacity or 10)})
    return {"source": "s", "terminals": terminals.split(), "links": parsed} | keys


FORK = network("s>r r>t1 r>t2", "t1 t2")
# Either relay alone reaches t1. Only `a` reaches t2.
DIAMOND = network("s>a:20 s>b a>t1 b>t1 a>t2:20", "t1 t2", rate=14)
