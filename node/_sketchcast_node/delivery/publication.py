"""One publish, from the source's side: has it arrived, has it failed, or is it under way?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.delivery.reports import Reports
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import Report

_LATE_REPORTS = 2.0  # seconds to wait for relays' byte counts once the terminals are done


class UndeliveredError(SketchcastError):
    """The source has the version and keeps offering it, but some terminal has not stored it."""


@dataclass
class Publication:
    size: int
    digest: bytes
    share: float | None  # of the blocks that the push covers; None for auto
    install: Callable[[Manifest], None] | None  # blocking: makes the upload the frame; used once
    timeout: float  # give up waiting after this long without progress anywhere

    manifest: Manifest | None = None  # once the source has stored it
    outcome: dict[str, Report] | Exception | None = None
    is_awaited: bool = True  # false once the publisher has left
    _stored_at: float | None = None

    def review(self, setup: Setup, reports: Reports, now: float) -> None:
        """Set the outcome if it is known."""
        of = reports.of
        missing = [t for t in setup.terminals if not (t in of and of[t].stored)]
        if not missing:
            self._stored_at = now if self._stored_at is None else self._stored_at
            if _all_done(setup.name, of) or now - self._stored_at > _LATE_REPORTS:
                self.outcome = dict(of)
        elif any(
            all(node in of and of[node].error for node in nodes)
            for nodes in (missing, [setup.name])
        ):
            self._give_up(missing, of, "")
        elif now - reports.progress_at > self.timeout:
            self._give_up(missing, of, f"no progress for {self.timeout:g} s")

    def _give_up(self, missing: list[str], of: Mapping[str, Report], cause: str) -> None:
        assert self.manifest
        down = {peer for report in of.values() for peer in report.down}
        down -= {node for node, report in of.items() if report.stored}
        causes = [f"node {node}: {report.error}" for node, report in of.items() if report.error]
        causes += [f"cannot reach {', '.join(sorted(down))}"] if down else []
        self.outcome = UndeliveredError(
            f"version {self.manifest.stamp.version} of {self.manifest.name!r} has not reached"
            f" {', '.join(missing)} ({'; '.join(filter(None, [*causes, cause]))})."
            " Any other terminal has it, and the rest will get it once the fault is mended"
        )


def _all_done(source: str, of: Mapping[str, Report]) -> bool:
    expected = {source, *(head for report in of.values() for head in report.heads)}
    return all(node in of and of[node].done for node in expected)
