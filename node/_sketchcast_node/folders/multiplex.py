"""Many dialogues side by side, told apart by a prefix to their questions."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from _sketchcast_node.alignment.dialogue import MAX_OPEN_QUESTIONS, Asker, Question, Verdict

_MOST_DIALOGUES = 32
_MOST_MEMORY = 48 << 20
_MOST_ANSWER_BYTES = 32 << 20


@dataclass(eq=False)
class Dialogue:
    prefix: bytes
    asker: Asker
    finish: Callable[[], None] = lambda: None
    memory: int = 0  # about the bytes that it holds while it runs
    questions: tuple[Question, ...] = ()  # those now open, without the prefix


class OneQuestion:
    """An Asker whose whole question is its prefix."""

    def __init__(self, most: int, take: Callable[[bytes], None]) -> None:
        self._question, self._take = Question(b"", most), take

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        if self._question not in answers:
            return (self._question,)
        self._take(answers[self._question])
        return Verdict.COMPLETE


class Multiplex:
    """Runs dialogues in their order, as many at a time as the limits above allow.

    The next one is drawn only when there is room for it, so it may be made on demand.
    """

    def __init__(self, dialogues: Iterable[Dialogue]) -> None:
        self._waiting = iter(dialogues)
        self._running: list[Dialogue] = []
        self._open: dict[Question, tuple[Dialogue, Question]] = {}

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...]:
        """As Asker.ask, but with no question left when all dialogues have ended."""
        received: dict[Dialogue, dict[Question, bytes]] = defaultdict(dict)
        for question, answer in answers.items():
            if question in self._open:
                dialogue, inner = self._open.pop(question)
                received[dialogue][inner] = answer
        for dialogue, its_answers in received.items():
            self._advance(dialogue, its_answers)
        while self._has_room() and (new := next(self._waiting, None)):
            self._running.append(new)
            self._advance(new, {})
        self._open = {q: of for q, of in self._open.items() if of[1] in of[0].questions}
        self._open_more()
        return tuple(self._open)

    def _has_room(self) -> bool:
        running = self._running
        return len(running) < _MOST_DIALOGUES and sum(d.memory for d in running) < _MOST_MEMORY

    def _advance(self, dialogue: Dialogue, answers: Mapping[Question, bytes]) -> None:
        outcome = dialogue.asker.ask(answers)
        dialogue.questions = () if isinstance(outcome, Verdict) else outcome
        if isinstance(outcome, Verdict):
            self._running.remove(dialogue)
            dialogue.finish()

    def _open_more(self) -> None:
        awaited = sum(question.most for question in self._open)
        for dialogue in self._running:
            for inner in dialogue.questions:
                if len(self._open) >= MAX_OPEN_QUESTIONS or awaited >= _MOST_ANSWER_BYTES:
                    return
                question = Question(dialogue.prefix + inner.text, inner.most)
                if question not in self._open:
                    self._open[question] = dialogue, inner
                    awaited += inner.most
