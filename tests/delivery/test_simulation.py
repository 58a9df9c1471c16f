"""A few seeds of the simulation. CI runs many more with its own command."""

from tests.delivery.simulation import run_seed


def test_the_promise_holds_under_random_faults():
    worlds = [run_seed(seed) for seed in range(5)]
    assert all(world.promise.versions for world in worlds)
    assert any("Withdrawal" in world.story() for world in worlds)  # so versions were overtaken


def test_a_seed_replays_as_the_same_transcript():
    def told(seed):  # the scratch folder's name, in an error, is not part of the run
        return [line for line in run_seed(seed).story().splitlines() if "Errno" not in line]

    assert told(3) == told(3) != told(4)
