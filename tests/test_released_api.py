"""Every public name, argument and default of version 0.1.0 keeps working."""

import argparse
from pathlib import Path

import pytest

from tools.public_api import breaks, describe, describe_command, from_text, interface

RELEASED = from_text(Path(__file__).with_name("released_api.txt").read_text(encoding="utf-8"))


def test_the_released_interface_holds():
    assert breaks(RELEASED, interface()) == []


@pytest.mark.parametrize(
    "name", ["lexis.cox", "lexis.CoxFit.wald", "lexis.plot.curve", "$ lexis reproduce-cox"]
)
def test_a_removed_name_is_caught(name):
    assert breaks(RELEASED, {k: v for k, v in RELEASED.items() if k != name}) == [f"{name} is gone"]


def released(lx, by=None, *, level=0.95, **breaks): ...


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda lx, group=None, *, level=0.95, **breaks: 0, "by is gone"),
        (lambda by=None, lx=None, *, level=0.95, **breaks: 0, "by at was 1, and is 0"),
        (lambda lx, unit=None, by=None, *, level=0.95, **breaks: 0, "by at was 1, and is 2"),
        (lambda lx, *, by=None, level=0.95, **breaks: 0, "by at is gone"),
        (lambda lx, /, by=None, *, level=0.95, **breaks: 0, "lx is gone"),
        (lambda lx, by=None, *, unit, level=0.95, **breaks: 0, "unit is new and required"),
        (lambda lx, by, *, level=0.95, **breaks: 0, "by was None, and is required"),
        (lambda lx, by=None, *, level=0.9, **breaks: 0, "level was 0.95, and is 0.9"),
        (lambda lx, by=None, *, level=0.95: 0, "** is gone"),
    ],
)
def test_a_changed_argument_is_caught(changed, fault):
    assert f"f: {fault}" in breaks(describe("f", released), describe("f", changed))


def test_additions_are_allowed():
    def wider(lx=None, by=None, level=0.95, *, unit=None, **scales): ...

    assert breaks(describe("f", released), describe("f", wider) | describe("g", wider)) == []


def test_a_result_is_held_by_its_members_and_not_by_how_it_is_made():
    class Before:
        params = property()

        def __init__(self, setting): ...
        def ratios(self, level=0.95): ...

    class Moved(Before):
        def __init__(self, other, parts): ...

    class Called(Before):
        def params(self): ...

    before = describe("AFit", Before)
    assert breaks(before, describe("AFit", Moved)) == []
    assert breaks(before, describe("AFit", Called)) == ["AFit.params: attribute is gone"]
    assert "A: setting is gone" in breaks(describe("A", Before), describe("A", Moved))


def test_a_changed_flag_is_caught():
    def command(flag, **options):
        parser = argparse.ArgumentParser()
        parser.add_subparsers().add_parser("fit").add_argument(flag, **options)
        return describe_command("$", parser)

    before = command("--entry", default=0)
    assert breaks(before, command("--entry", default=1)) == ["$ fit: --entry was 0, and is 1"]
    assert "$ fit: --entry is gone" in breaks(before, command("--start", default=0))
    assert "$ fit: --exit is new and required" in breaks(before, command("--exit", required=True))
