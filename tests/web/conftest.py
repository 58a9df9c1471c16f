import pytest

from tests.web.hosts import Hosts


@pytest.fixture(scope="session")
def hosts(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("hosts")) as hosts:
        yield hosts


@pytest.fixture(params=["s", "c"], ids=["source", "coordinator"])
def url(hosts, request):
    """Each of the two daemons that take a version."""
    return hosts.urls[request.param]


@pytest.fixture
def name(request):
    """A file name that no other test uses."""
    return "".join(c if c.isalnum() else "-" for c in request.node.name)[:200]
