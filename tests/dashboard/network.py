"""The network of the dashboard's tests: a source, a relay and two terminals."""

SOURCE = "s"
RELAY = "<img src=x onerror=alert(1)>"
TERMINALS = ("__proto__", "\"é' &amp; 100%?#")
LINKS = [(SOURCE, RELAY), *((RELAY, terminal) for terminal in TERMINALS)]
TOPOLOGY = {
    "name": "<b>net",
    "source": SOURCE,
    "terminals": TERMINALS,
    "rate": 1,
    "links": [{"from": tail, "to": head, "capacity": 2} for tail, head in LINKS],
}
