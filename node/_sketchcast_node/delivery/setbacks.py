"""What has gone wrong with one version at one node, and what that changes for the next try."""

from dataclasses import dataclass

from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.keeper import Duty

_LONGEST_PAUSE = 10.0
_SHUNNED_FOR = 600.0


@dataclass
class Setbacks:
    retry: int = 0  # above 0, some node here or below met a wrong digest: trust no relay cache
    mismatches: int = 0  # at this node. After two, it stops decoding and takes whole stripes
    cache_failed: bool = False  # a relay goes on without its cache
    error: str = ""  # stays until a try succeeds
    paused_until: float = 0.0
    shunned_until: float = 0.0  # until then, out-neighbours go around this node if they can
    _pause: float = 0.5

    def fail(self, error: str, now: float) -> None:
        self.error, self._pause = error[:1000], min(2 * self._pause, _LONGEST_PAUSE)
        self.paused_until, self.shunned_until = now + self._pause, now + _SHUNNED_FOR

    def duty(self, context: Context) -> Duty:
        if not context.setup.is_relay:
            decodes = context.caching and self.mismatches < 2 and context.setup.is_terminal
            return Duty(keeps=True, decodes=decodes, discards=False)
        usable = not self.cache_failed
        basis = context.wiring.basis
        fits = basis is not None and len(basis) > 0 and not context.wiring.detour
        keeps = context.caching and usable and fits
        return Duty(keeps, keeps, discards=usable and (not context.caching or self.retry > 0))
