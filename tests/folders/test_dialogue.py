"""What the dialogue about a folder costs, and what it makes of lies. No disk is involved."""

import io
import random
import tarfile
from contextlib import suppress

import pytest
from blake3 import blake3

from _sketchcast_node.alignment.dialogue import BadAnswerError, BadQuestionError, Question
from _sketchcast_node.alignment.file import Terms
from _sketchcast_node.alignment.packing import zstd
from _sketchcast_node.folders import answering, asking, questions
from _sketchcast_node.folders.answering import MemberChangedError
from _sketchcast_node.folders.asking import LargeFile, TreeAsker
from _sketchcast_node.folders.listing import BadListingError, Folder, Listing
from _sketchcast_node.folders.questions import Topic
from tests.folders.kit import answerer_of, converse, edited, listing_of, tree_of

NOTHING = tree_of({})


class Site:
    """Keeps in memory what arrives."""

    def __init__(self, old):
        self.old, self.arrived = old, {}

    def read(self, old, most):
        return self.old[old.path][2][:most]

    def put(self, new, data):
        assert new.path not in self.arrived
        self.arrived[new.path] = bytes(data)

    def begin(self, new, old):
        sink = asking._Memory(self.read(old, old.size) if old else b"", new.size)
        return LargeFile(
            sink.old, None, sink, lambda: self.put(new, sink.new) or blake3(sink.new).digest()
        )

    def repeat(self, new, earlier):
        self.put(new, self.arrived[earlier.path])


def attempt(old, listing, answer, number=0, rng=None):
    site = Site(old)
    asker = TreeAsker(listing_of(old), Terms(listing.size, 7, 0, number), site)
    talk = converse(asker.ask, answer, rng)
    return talk, site.arrived, asker.listing is not None and asker.listing.digest == listing.digest


def update(old, new, rng=None):
    """Returns the Talk, and the files that had to be fetched."""
    listing = listing_of(new)
    talk, arrived, is_right = attempt(old, listing, answerer_of(new, listing).answer, rng=rng)
    assert is_right
    assert all(new[path][2] == content for path, content in arrived.items())
    return talk, set(arrived)


def random_files(count, size, seed=0):
    rng = random.Random(seed)
    return {f"top/d{i // 50}/f{i}.bin": rng.randbytes(size) for i in range(count)}


@pytest.fixture
def small_bundles(monkeypatch):
    for module in asking, questions:
        monkeypatch.setattr(module, "LARGE_BYTES", 10_000)
    monkeypatch.setattr(asking, "_BUNDLE_BYTES", 3000)
    monkeypatch.setattr(asking, "MAX_SET_FILES", 7)
    monkeypatch.setattr(answering, "_KEPT_STREAMS", 2)


@pytest.mark.parametrize("seed", range(4))
def test_equal_replicas_ask_alike_in_whatever_order_answers_come(small_bundles, seed):
    rng = random.Random(seed)
    old = edited(None, rng, 80)
    new = edited(old, rng, 80)
    in_order, shuffled = update(old, new)[0], update(old, new, rng)[0]
    assert sorted(in_order.questions) == sorted(shuffled.questions)
    assert len(set(in_order.questions)) == len(in_order.questions)


def test_a_few_changes_cost_little_among_many_files():
    files = random_files(5000, 60)
    changed = {path: b"changed" + files[path] for path in list(files)[::1000]}
    talk, fetched = update(tree_of(files), tree_of(files | changed))
    assert fetched == {path.encode() for path in changed}
    assert talk.bytes < 4000


def test_renamed_moved_and_copied_files_are_not_fetched():
    files = random_files(1000, 300)
    new = {path.replace("top/d1", "top/renamed1"): content for path, content in files.items()}
    new["moved"], new["copy"] = new.pop("top/d0/f0.bin"), files["top/d0/f1.bin"]
    talk, fetched = update(tree_of(files), tree_of(new))
    assert not fetched
    assert talk.bytes < 5000


@pytest.mark.parametrize("path", ["pkg-2.0/RECORD", "pkg-1.0/RECORD.new", "unrelated"])
@pytest.mark.parametrize("size", [100_000, questions.LARGE_BYTES])
def test_a_renamed_and_edited_file_is_aligned_against_its_old_self(path, size):
    files, content = random_files(50, 1000), random.Random(1).randbytes(size)
    old, new = files | {"pkg-1.0/RECORD": content}, files | {path: b"edit" + content}
    assert update(tree_of(old), tree_of(new))[0].bytes < 6000


def test_a_rotated_log_is_aligned_against_the_file_that_it_was():
    rng, size = random.Random(0), questions.LARGE_BYTES
    log, older = rng.randbytes(size), rng.randbytes(size)
    old, new = {"log": log, "log.1": older}, {"log": b"fresh", "log.1": log + b"last lines"}
    assert update(tree_of(old), tree_of(new))[0].bytes < 6000


def test_a_new_file_is_looked_for_in_files_that_stay():
    files = random_files(100, 5000)
    joined = files["top/d0/f3.bin"] + files["top/d1/f70.bin"] + files["top/d0/f40.bin"]
    assert update(tree_of(files), tree_of(files | {"top/all": joined}))[0].bytes < 5000


def test_round_trips_do_not_grow_with_the_number_of_changed_files():
    files = random_files(2000, 500)
    new = {path: content[:250] + b"!" + content[250:] for path, content in files.items()}
    assert update(tree_of(files), tree_of(new))[0].rounds < 20


def test_a_first_version_of_tiny_files_is_no_larger_than_a_compressed_tar():
    files, archive = {f"d{i // 100}/{i}": b"%d\n" % (i * i) for i in range(3000)}, io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path, content in files.items():
            member = tarfile.TarInfo(path)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    assert update(NOTHING, tree_of(files))[0].bytes < len(zstd.compress(archive.getvalue(), 3))


def test_equal_new_files_travel_once(small_bundles):
    content = random.Random(0).randbytes(50_000)
    assert update(NOTHING, tree_of({f"{i}": content for i in range(5)}))[0].bytes < 53_000


def test_two_files_with_one_tag_fail_the_digest_and_the_retry_mends_it(monkeypatch):
    monkeypatch.setattr(asking, "_SPARE_TAG_BITS", 0)  # one byte for a tag
    old = b"old content"
    twins = (b"new c%06d" % n for n in range(9999))
    new = tree_of({"f": next(t for t in twins if blake3(t).digest(1) == blake3(old).digest(1))})
    question = tree_of({"f": old}), listing_of(new), answerer_of(new).answer
    assert [attempt(*question, number)[2] for number in (0, 1)] == [False, True]


@pytest.mark.parametrize("record", [b"f644../escape", b"f644/escape", b"f644..", b"f4755/su"])
def test_a_hostile_listing_is_refused_before_any_file_is_written(record):
    honest = listing_of(tree_of({"x": b"evil"}))
    hostile = Listing({b"": Folder(b"755\0" + record, honest.contents())})
    site = Site(NOTHING)
    asker = TreeAsker(listing_of(NOTHING), Terms(hostile.size, 7), site)
    with pytest.raises(BadListingError):
        converse(asker.ask, answerer_of({}, hostile).answer)
    assert not site.arrived


@pytest.mark.parametrize(
    ("head", "reason"),
    [
        ((1, 1 << 31, b"", 1), "256 MiB"),
        ((1, 9, b"", 1 << 31), "entries"),
        ((2, 9, b"", 1), "upgrade"),
    ],
)
def test_a_listing_beyond_the_limits_is_refused_at_once(head, reason):
    with pytest.raises(BadListingError, match=reason):
        attempt(NOTHING, listing_of(NOTHING), lambda _: questions.HEAD.pack(*head))


def test_files_larger_than_the_version_says_are_not_fetched():
    honest, hostile = tree_of({"x": b"small"}), tree_of({"x": bytes(10_000)})
    assert attempt(NOTHING, listing_of(honest), answerer_of(hostile).answer)[1:] == ({}, False)


def test_garbled_answers_give_an_error_or_a_wrong_digest():
    rng = random.Random(0)
    old = edited(None, rng, 20)
    new = edited(old, rng, 20)
    listing, honest = listing_of(new), answerer_of(new).answer

    def answer(question):
        reply = bytearray(honest(question))
        if rng.random() < 0.25:
            reply[rng.randrange(len(reply))] ^= 1 << rng.randrange(8)
            del reply[rng.choice([len(reply), rng.randint(1, len(reply))]) :]
        return bytes(reply)

    for _ in range(60):
        with suppress(BadAnswerError, BadListingError, BadQuestionError):
            _, arrived, is_right = attempt(old, listing, answer)
            assert not is_right or all(new[path][2] == data for path, data in arrived.items())


def test_garbled_questions_are_refused_or_answered_within_their_bound():
    rng = random.Random(0)
    old = edited(None, rng, 30)
    new = edited(old, rng, 30)
    asked, answerer, refused = update(old, new)[0].questions, answerer_of(new), 0
    for _ in range(500):
        text, most = rng.choice(asked)
        at = rng.randrange(len(text))
        text = text[:at] + rng.randbytes(rng.randrange(3)) + text[at + rng.randrange(3) :]
        try:
            assert 0 < len(answerer.answer(Question(text, most))) <= most
        except BadQuestionError:
            refused += 1
    assert refused > 50


def test_a_bundle_too_large_to_hold_is_refused(monkeypatch):
    monkeypatch.setattr(questions, "MAX_BUNDLE_BYTES", 100)
    answerer = answerer_of(tree_of(random_files(2, 60)))
    with pytest.raises(BadQuestionError, match="too large"):
        answerer.answer(Question(bytes([Topic.BUNDLE]) + questions.pack_files([0, 1]), 999))


def test_a_file_that_changed_after_the_listing_is_named():
    listing = listing_of(tree_of({"d/x": b"before"}))
    with pytest.raises(MemberChangedError, match="'d/x' changed"):
        attempt(NOTHING, listing, answerer_of(tree_of({"d/x": b"after!"}), listing).answer)
