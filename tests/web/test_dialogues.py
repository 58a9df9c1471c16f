"""The publisher sends the source only what changed."""

import json
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from urllib.parse import quote

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from _sketchcast_coordinator.client.api import CHANGED, Api, RefusedError
from _sketchcast_coordinator.client.uploading import Options, Submission, upload
from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.alignment.file import FileAnswerer
from _sketchcast_node.daemon.dialogues import MOST_UPLOADS
from _sketchcast_node.web import rounds
from _sketchcast_node.web.rounds import Round, Stage
from tests.integration.harness import ENV, TOKEN, eventually, http, rest, rewrite_pages, run
from tests.web.proxy import Proxy

BASE = random.Random(0).randbytes(4 << 20)


def send(api, name, path, content=None, **changes):
    """Publish the file, announced as `content`."""
    content = path.read_bytes() if content is None else content
    with path.open("rb") as file:
        submission = Submission(
            name, len(content), blake3(content).digest(), fd=file.fileno(), **changes
        )
        return upload(api, submission, Options(), lambda _: None, lambda: True)


def opening(url, name, timeout=30):
    query = f"kind=file&size={len(BASE)}&digest={blake3(BASE).hexdigest()}&timeout={timeout}"
    status, _, body = http(f"{url}{rounds.ROUTE}/{name}?{query}", "POST", b"")
    assert status == 200, body
    first = Round.unpack(body)
    return first, f"{url}{rounds.ROUTE}/{name}/{first.upload.hex()}"


def drafts(hosts):
    """How many nameless files the source has open."""
    count = 0
    for link in Path(f"/proc/{hosts.processes['s'].pid}/fd").iterdir():
        with suppress(OSError):
            target = str(link.readlink())
            count += target.startswith(str(hosts.folder)) and target.endswith("(deleted)")
    return count


def test_an_update_costs_about_what_changed(hosts, url, name, tmp_path):
    path, edited = tmp_path / "file", rewrite_pages(BASE, 3)
    shifted = edited[:999] + b"new" + edited[999:-5000]
    with Proxy(url) as proxy:
        for content, most in (BASE, 4.3e6), (edited, 40e3), (shifted, 30e3), (shifted, 2e3):
            path.write_bytes(content)
            before = proxy.upward + proxy.downward
            answer = send(Api(proxy.url, TOKEN), name, path)
            assert answer["uploaded"] < proxy.upward + proxy.downward - before < most
            assert str(path) not in Path("/proc/self/maps").read_text()
            assert hosts.copy("s", name).read_bytes() == content
            assert hosts.copy("t", name).read_bytes() == content


def test_a_first_version_from_another_machine_is_compressed(
    hosts, url, name, tmp_path, monkeypatch
):
    monkeypatch.setattr("_sketchcast_coordinator.client.uploading._is_loopback", lambda _: False)
    (path := tmp_path / "file").write_text("".join(f"line {n % 999}\n" for n in range(200_000)))
    os.truncate(path, 3_000_000)
    assert send(Api(url, TOKEN), name, path)["uploaded"] < 100_000
    assert hosts.copy("t", name).read_bytes() == path.read_bytes()


def test_a_file_that_changes_under_the_publisher_is_not_published(hosts, url, name, tmp_path):
    path, announced = tmp_path / "file", rewrite_pages(BASE, 1)
    rest(f"{url}/v1/files/{name}", "PUT", BASE)
    for actual in rewrite_pages(announced, 1, seed=1), announced[:100_000]:
        path.write_bytes(actual)
        with pytest.raises(RefusedError) as refusal:
            send(Api(url, TOKEN), name, path, announced)
        assert refusal.value.status == CHANGED
    assert hosts.copy("s", name).read_bytes() == BASE
    eventually(lambda: drafts(hosts) == 0)


def test_a_write_just_after_the_release_is_no_part_of_the_upload(hosts, name, tmp_path):
    path = tmp_path / "file"
    for label, content in ("small", BASE[:20_000]), ("", BASE), ("", rewrite_pages(BASE, 1)):
        path.write_bytes(content)
        with path.open("r+b", buffering=0) as writer:
            overwrite = partial(writer.write, bytes(len(content)))
            send(Api(hosts.urls["c"], TOKEN), name + label, path, release=overwrite)
        assert hosts.copy("t", name + label).read_bytes() == content != path.read_bytes()


@pytest.mark.slow
def test_a_publisher_that_is_slow_to_answer_is_waited_for(hosts, name):
    class Slow(FileAnswerer):
        due = time.monotonic() + 3

        def answer(self, question):
            time.sleep(max(0, self.due - time.monotonic()))
            return super().answer(question)

    rest(f"{hosts.urls['s']}/v1/files/{name}", "PUT", b"old")
    submission = Submission(name, len(BASE), blake3(BASE).digest(), answerer=Slow(BASE))
    options = Options(timeout=2.5, wait="none")
    assert upload(Api(hosts.urls["c"], TOKEN), submission, options, lambda _: None, lambda: True)
    assert hosts.copy("s", name).read_bytes() == BASE


@pytest.mark.slow
def test_abandoned_uploads_leave_nothing_and_make_room(hosts, name):
    url = hosts.urls["s"]
    paths = [opening(url, name, timeout=3)[1] for _ in range(MOST_UPLOADS)]
    while (last := opening(url, name))[0].stage == Stage.BUSY:
        pass
    assert http(paths[0], "POST", b"")[0] == 410  # the last had to wait for this one to lapse
    assert http(last[1], "PUT")[0] == 409 and drafts(hosts)
    assert http(last[1], "DELETE")[0] == 200
    eventually(lambda: drafts(hosts) == 0)
    assert name not in hosts.names()


@pytest.mark.slow
def test_more_publishers_than_places_all_get_their_turn(hosts, name, tmp_path, monkeypatch):
    monkeypatch.setattr("_sketchcast_coordinator.client.uploading._is_loopback", lambda _: False)
    with ExitStack() as stack:
        pool, answers = stack.enter_context(ThreadPoolExecutor(MOST_UPLOADS + 3)), []
        for number in range(MOST_UPLOADS + 3):
            (path := tmp_path / str(number)).write_bytes(BASE[number:100_000])
            answers.append(pool.submit(send, Api(hosts.urls["c"], TOKEN), f"{name}{number}", path))
    for number, answer in enumerate(answers):
        assert answer.result()["terminals"] == {"t": "stored"}
        assert hosts.copy("t", f"{name}{number}").read_bytes() == BASE[number:100_000]


def test_bad_answers_end_their_upload_and_nothing_else(hosts, url, name):
    for body in (b"x", rounds.ANSWER.pack(0, 1 << 30), rounds.ANSWER.pack(0, 9) + b"short"):
        _, path = opening(url, name)
        assert [http(path, "POST", body)[0] for _ in range(2)] == [400, 410]
    round_, path = opening(url, name)
    for _ in range(100):
        body = b"".join(rounds.ANSWER.pack(number, 1) + b"?" for number, _ in round_.questions)
        status, _, reply = http(path, "POST", body)
        if status != 200:
            break
        round_ = Round.unpack(reply)
    assert status in (400, 412) and name not in hosts.names()


def test_a_folder_is_published_and_its_files_are_served(hosts, url, name, tmp_path):
    top, odd = tmp_path / name, b"a/\xff\n%2F {x}"
    (top / "a").mkdir(parents=True)
    (top / os.fsdecode(odd)).write_bytes(b"odd")
    (top / "link").symlink_to("big")
    env = ENV | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for content, most in (BASE, 4.3e6), (rewrite_pages(BASE, 2), 30e3):
        (top / "big").write_bytes(content)
        answer = json.loads(run("publish", top, "--url", url, "--json", env=env).stdout)
        assert answer["kind"] == "folder" and answer["uploaded"] < most
    for node in "st":
        folder = f"{hosts.urls[node]}/v1/files/{name}"
        status, headers, body = http(folder + "/big", headers={"Range": "bytes=9-99"})
        assert (status, body) == (206, content[9:100])
        assert headers["ETag"] == f'"{blake3(content).hexdigest()}"'
        assert http(f"{folder}/{quote(odd)}")[2] == b"odd"
        for absent in ("", "/a", "/link", "/a/../big", "/..%2F..%2Fnode.json", "//big", "/%00"):
            assert http(folder + absent)[0] == 404, absent


@settings(max_examples=50, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2**32 - 1), st.binary(min_size=1), st.integers(1, 2**23))))
def test_a_round_comes_through_whole_or_not_at_all(asked):
    questions = tuple((number, Question(text, most)) for number, text, most in asked)
    round_ = Round(Stage.ASKING, bytes(range(16)), questions)
    assert Round.unpack(round_.pack()) == round_
    with pytest.raises(ValueError):
        Round.unpack(round_.pack()[:-1])
