"""What the program says to someone who is new to it."""

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import plan, program


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("publsh x", "did you mean 'publish'"),
        ("up cdn --port abc", "'abc' is not a valid whole number"),
        ("up cdn --port 70000", "65535"),
        ("status", "`sketchcast serve` and `sketchcast up` do that for you"),
        *(
            (f"{command} --data ''", "it is empty")
            for command in ("join", "serve", "node", "coordinator cdn", "up cdn")
        ),
        ("publish ''", "it is empty"),
        ("plan cdn --plot x.gif", "end it in .png"),
        ("plan cdn --plot missing/x.png", "there is no folder missing"),
    ],
)
def test_a_mistake_is_named_before_any_work(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(plan, "make_plan")
    env = {"SKETCHCAST_TOKEN": None, "SKETCHCAST_TOKEN_FILE": "absent"}
    outcome = CliRunner().invoke(program, arguments, env=env)
    assert outcome.exit_code and cause in outcome.stderr


@pytest.mark.parametrize("name", ["join", "node"])
def test_an_empty_into_is_no_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = program.get_command(None, name)
    for given, meant in ("", None), (".", tmp_path):
        assert command.make_context(name, ["--data=d", "--into", given]).params["into"] == meant


@pytest.mark.parametrize("name", program.list_commands(None))
def test_every_option_has_help_that_fits_a_terminal(name):
    assert all(getattr(p, "help", True) or p.hidden for p in options_of(name))
    shown = CliRunner().invoke(program, [name, "--help"]).stdout
    assert max(map(len, shown.splitlines())) <= 80


def options_of(name):
    command = program.get_command(None, name)
    commands = [command, *getattr(command, "commands", {}).values()]
    return [p for each in commands for p in each.params if p.param_type_name == "option"]
