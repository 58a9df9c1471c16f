"""Links that open the dashboard.

Such a link is printed, so it must not hold the token. It holds a key made from the token, which
expires, and which only the dashboard's own routes accept.
"""

import hmac
import time

_LIFETIME_SECONDS = 24 * 3600


def dashboard_link(url: str, token: str) -> str:
    return f"{url.rstrip('/')}/#key={dashboard_key(token)}"


def dashboard_key(token: str) -> str:
    expiry = str(int(time.time()) + _LIFETIME_SECONDS)
    return f"{expiry}.{_signature(expiry, token)}"


def is_dashboard_key(token: str, key: str) -> bool:
    expiry, _, signature = key.partition(".")
    return hmac.compare_digest(signature, _signature(expiry, token)) and int(expiry) > time.time()


def _signature(expiry: str, token: str) -> str:
    return hmac.digest(token.encode(), f"dashboard {expiry}".encode(), "sha256")[:16].hex()
