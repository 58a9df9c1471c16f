import random
import tempfile

import pytest

from tests.delivery.world import World, quick_disk


@pytest.fixture
def make():
    """Makes a world whose links are up. Terminals and caches are names divided by spaces."""
    with quick_disk() as root:

        def make(links, terminals, caches, **settings):
            world = World(
                tempfile.mkdtemp(dir=root),
                links,
                terminals.split(),
                caches.split(),
                random.Random(0),
                **settings,
            )
            world.settle()
            return world

        yield make
