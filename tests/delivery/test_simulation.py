"""A few seeds of the simulation. CI runs 200 more with its own command."""

import pytest

from tests.delivery.simulation import run_seed


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_the_promise_holds_under_random_faults(first):
    worlds = [run_seed(seed) for seed in range(first, first + 20)]
    assert all(world.versions for world in worlds)


def test_a_seed_replays_as_the_same_transcript():
    def told(seed):  # the scratch folder's name, in an error, is not part of the run
        return [line for line in run_seed(seed).story().splitlines() if "Errno" not in line]

    assert told(3) == told(3) != told(4)
