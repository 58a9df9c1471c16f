import pytest

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.web.token import find_token


@pytest.fixture
def path(tmp_path, monkeypatch):
    for variable in ("SKETCHCAST_TOKEN", "SKETCHCAST_TOKEN_FILE"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    return tmp_path / "sketchcast" / "token"


def test_a_made_token_is_private_and_is_found_again(path):
    token = find_token(create=True)
    assert len(token) >= 32 and find_token() == find_token(create=True) == token
    assert path.stat().st_mode & 0o077 == 0 and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_as_editors_save_it(path, encoding):
    path.parent.mkdir()
    path.write_bytes(" secret\r\n".encode(encoding))
    assert find_token() == "secret"


@pytest.mark.parametrize("text", ["", "two\nlines", "geheimnisü"])
def test_a_token_that_no_header_can_hold_is_refused_without_being_shown(path, text):
    path.parent.mkdir()
    path.write_bytes(text.encode())
    with pytest.raises(SketchcastError, match="printable ASCII") as refusal:
        find_token()
    assert not text or text not in str(refusal.value)
