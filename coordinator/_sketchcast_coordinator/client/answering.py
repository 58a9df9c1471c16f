"""The publisher's end of an upload by dialogue. `web/rounds.py` describes the requests."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from _sketchcast_coordinator.client.api import Connection
from _sketchcast_node.alignment.dialogue import Answerer, Question
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.web import rounds
from _sketchcast_node.web.rounds import Round, Stage

_THREADS = 2
_AHEAD_BYTES = 24 << 20  # of answers that are being made, or wait to be sent
_HEARTBEAT_SECONDS = 1.0  # an empty request then tells the source that the publisher is still there


def read_round(connection: Connection) -> Round:
    try:
        return Round.unpack(connection.read())
    except ValueError as error:
        raise SketchcastError(
            "the daemon does not answer as sketchcast does; check --url"
        ) from error


def answer_all(
    connection: Connection,
    path: str,
    round_: Round,
    answerer: Answerer,
    sent: Callable[[int], None],
    is_alive: Callable[[], bool],
) -> None:
    """Answer until the source has the version. The next answers are made while some travel."""
    waiting: deque[tuple[int, Question]] = deque()
    making: deque[tuple[int, Question, Future[bytes]]] = deque()
    pool = ThreadPoolExecutor(_THREADS)

    def start_more() -> None:
        while waiting and sum(question.most for _, question, _ in making) < _AHEAD_BYTES:
            number, question = waiting.popleft()
            making.append((number, question, pool.submit(answerer.answer, question)))

    try:
        while round_.stage == Stage.ASKING:
            waiting += round_.questions
            start_more()
            if making:
                wait([making[0][2]], _HEARTBEAT_SECONDS)
            pieces = []
            while making and making[0][2].done():  # in the order asked, which the source prefers
                number, _, made = making.popleft()
                pieces += [rounds.ANSWER.pack(number, len(made.result())), made.result()]
            start_more()
            connection.send("POST", path, pieces, sum(map(len, pieces)), rounds.MEDIA_TYPE)
            connection.wait(is_alive)  # on a slow link, buffers may take minutes to drain
            round_ = read_round(connection)
            sent(connection.sent)
    finally:
        pool.shutdown(cancel_futures=True)
