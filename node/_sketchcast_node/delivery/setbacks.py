"""What has gone wrong with one version at one node, and what that changes for the next try."""

from _sketchcast_node.delivery import policy
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.policy import Duty, Trouble
from _sketchcast_node.errors import SketchcastError, describe

_LONGEST_PAUSE = 10.0
_SHUNNED_SECONDS = 600.0


class Setbacks:
    """The methods that record one return a line for the log, which is empty if it is no news."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.trouble = Trouble()
        self.error = ""  # stays until a try succeeds
        self.paused_until = 0.0
        self.shunned_until = 0.0  # until then, out-neighbours go around this node if they can
        self._pause = 0.5
        self._suspects_feeds = False

    def mismatch(self, duty: Duty) -> str:
        """What was built has the wrong digest, or an answer made no sense."""
        mismatches, retry, _ = self.trouble
        self.trouble = self.trouble._replace(mismatches=mismatches + 1, retry=retry + 1)
        self._suspects_feeds |= mismatches > 0
        if mismatches < policy.tries_with_copy(self._context.setup):
            return "failed the digest check; trying another way"
        return self.fail(SketchcastError("what arrives keeps failing the digest check"), duty)

    def disagreement(self) -> str:
        self._suspects_feeds = True
        return "uses one in-link alone, as they gave different answers"

    def fail(self, cause: Exception, duty: Duty) -> str:
        foreseen = isinstance(cause, OSError | SketchcastError)
        error = (describe(cause) if foreseen else f"internal error: {cause!r}")[:1000]
        if not duty.answers and (duty.keeps or duty.discards):
            self.trouble = self.trouble._replace(cache_failed=True)
            return f"goes on without the cache: {error}"
        is_news, self.error, now = error != self.error, error, self._context.now
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self.paused_until, self.shunned_until = now + self._pause, now + _SHUNNED_SECONDS
        return f"failed: {error}" if is_news else ""

    def hear_retry(self, retry: int, duty: Duty) -> bool:
        """A node below met a wrong digest. Returns whether this one may be the cause.

        It is not if it checks digests itself.
        """
        if retry <= self.trouble.retry:
            return False
        self.trouble = self.trouble._replace(retry=retry)
        self._suspects_feeds |= retry > 1 and not duty.answers
        return not duty.answers

    def inherit(self, earlier: Trouble) -> None:
        """An earlier version gets no second try. Its wrong digests count against this one."""
        if mismatches := min(earlier.mismatches, policy.tries_with_copy(self._context.setup)):
            self.trouble = self.trouble._replace(
                mismatches=mismatches, retry=self.trouble.retry + 1
            )

    def succeed(self, *, holds: bool) -> None:
        self.error = ""
        if holds:
            self.shunned_until = 0

    def take_suspicion(self) -> bool:
        """Whether some feed has been found at fault since the last call."""
        suspects, self._suspects_feeds = self._suspects_feeds, False
        return suspects
