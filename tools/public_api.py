"""List the public interface, and find where it breaks the promises of a release.

To record a release, run this file with that release first on the path:

    PYTHONPATH=FOLDER_OF_RELEASE python tools/public_api.py > tests/released_api.txt
"""

import argparse
import dataclasses
import inspect
import json

import lexis
import lexis.cli

# Users receive these, and never make them.
_RESULTS = ("Fit", "Error", "Warning")
_OPERATORS = ("__len__", "__getitem__", "__iter__", "__call__")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_MARKS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def interface():
    """Each public name, with its promises: a mapping from what is promised to how it is."""
    found = describe_command("$ lexis", lexis.cli._parser())
    for module in (lexis, lexis.plot, lexis.datasets):
        for name in module.__all__:
            found |= describe(f"{module.__name__}.{name}", getattr(module, name))
    return found


def describe(name, thing):
    """The entries of a module, a function, or a class with its members, inherited or not."""
    if inspect.ismodule(thing):
        return {name: {}}
    if not inspect.isclass(thing):
        return {name: _parameters(thing)}
    if issubclass(thing, BaseException):
        return {
            name: {f"is a {b.__name__}": "" for b in thing.__mro__ if b.__module__ == "builtins"}
        }
    found = {name: {} if name.endswith(_RESULTS) else _parameters(thing)}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for member in sorted({*dir(thing), *fields}):
        if member in _OPERATORS:
            found[f"{name}.{member}"] = {}
        elif not member.startswith("_"):
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(inspect.getattr_static(thing, member, None))
            found[f"{name}.{member}"] = (
                _parameters(value, skip=int(is_method)) if callable(value) else {"attribute": ""}
            )
    return found


def _parameters(function, skip=0):
    promises = {"callable": ""}
    for place, parameter in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
        kind, name = parameter.kind.name, parameter.name
        if kind in _MARKS:
            promises[_MARKS[kind]] = ""
            continue
        if kind == "POSITIONAL_ONLY":
            name = f"#{place}"
        promises[name] = (
            "required" if parameter.default is parameter.empty else repr(parameter.default)
        )
        if kind in _POSITIONAL:
            promises[f"{name} at"] = place
    return promises


def describe_command(name, parser):
    """The entries of a command and its subcommands."""
    promises, found, place = {}, {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, subcommand in action.choices.items():
                found |= describe_command(f"{name} {word}", subcommand)
            continue
        for flag in action.option_strings or [f"#{place}"]:
            promises[flag] = "required" if action.required else repr(action.default)
            promises[f"{flag} takes"] = 1 if action.nargs is None else action.nargs
            if isinstance(action, argparse._AppendAction):
                promises[f"{flag} repeats"] = ""
            promises |= {f"{flag} {choice}": "" for choice in action.choices or ()}
        place += not action.option_strings
    return {name: promises} | found


def breaks(released, current):
    """What a program written for `released` could trip over in `current`. Additions are free."""
    faults = []
    for name, promises in released.items():
        if name not in current:
            faults.append(f"{name} is gone")
            continue
        now = current[name]
        for what, was in promises.items():
            if what not in now:
                faults.append(f"{name}: {what} is gone")
            elif was not in (now[what], "required"):
                faults.append(f"{name}: {what} was {was}, and is {now[what]}")
        if promises:
            added = [what for what in now if what not in promises and now[what] == "required"]
            faults += [f"{name}: {what} is new and required" for what in added]
    return faults


def to_text(entries):
    """A line for each name: the name, a tab, and its promises as JSON."""
    return "\n".join(f"{name}\t{json.dumps(entries[name])}" for name in sorted(entries))


def from_text(text):
    """The entries that `to_text` wrote."""
    lines = (line.split("\t") for line in text.splitlines())
    return {name: json.loads(promises) for name, promises in lines}


if __name__ == "__main__":
    print(to_text(interface()))
