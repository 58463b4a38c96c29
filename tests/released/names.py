"""Lists what programs may rely on, a line for each fact, and compares the list with a release's.

To freeze a release, run this from its checkout: python -m tests.released.names > tests/released/VERSION.txt

A line reads `owner: fact`. Most facts are things that the owner offers, and they may only be added to. A fact that
begins with "requires" is something that callers must give, and a released owner may gain none.
"""

import inspect
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from enum import EnumType
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

from typer.main import get_command

from pipeline.cli.main import build_app
from schemas.settings.site import Settings
from schemas.tables import TABLES
from schemas.units import FACTORS

PUBLIC_MODULES = ("twin", "twin.household", "pipeline", "schemas", "dags")
PYTHON_PAGES = ("docs/python.md", "docs/household-demand.md")


def broken_promises(released, current):
    released, current = set(released), set(current)
    owners = {_owner(line) for line in released}
    gone = [f"gone or changed: {line}" for line in released - current if ": requires " not in line]
    demanded = [f"new: {line}" for line in current - released if ": requires " in line and _owner(line) in owners]
    return sorted(gone + demanded)


def _owner(line):
    return line.partition(": ")[0]


def command_facts(command=None, name="dmatwin"):
    command = command or get_command(build_app())
    owner = f"command {name}"
    yield f"{owner}: exists"
    position = 0
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            position += 1
            spellings = [f"argument {position}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in spellings:
            yield f"{owner}: {spelling}" + (" with no value" if getattr(parameter, "is_flag", False) else " VALUE")
            if parameter.multiple or parameter.nargs == -1:
                yield f"{owner}: {spelling} may be repeated"
        for choice in _choices(get_type_hints(command.callback).get(parameter.name)):
            yield f"{owner}: {spellings[0]} may be {choice}"
        if parameter.required:
            yield f"{owner}: requires {spellings[0]}"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_facts(subcommand, f"{name} {word}")


def _choices(annotation):
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def setting_facts(settings=Settings):
    schema = settings.model_json_schema()
    yield from _schema_facts(schema, "dmatwin.toml", schema.get("$defs", {}))
    for quantity, units in FACTORS.items():
        yield from (f"setting unit of {quantity}: may be {unit}" for unit in units)


def _schema_facts(schema, path, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    owner = f"setting {path}"
    choices = schema.get("enum", [schema["const"]] if "const" in schema else [])
    yield from (f"{owner}: may be {choice}" for choice in choices)
    yield from (f"{owner}: requires {key}" for key in schema.get("required", ()))
    if schema.get("type", "null") != "null":
        yield f"{owner}: takes {schema['type']}"
    for alternative in schema.get("anyOf", ()):
        yield from _schema_facts(alternative, path, definitions)
    for key, inner in schema.get("properties", {}).items():
        yield from _schema_facts(inner, f"{path}.{key}".removeprefix("dmatwin.toml."), definitions)
    for keyword, suffix in (("items", "[]"), ("additionalProperties", ".NAME")):
        if isinstance(schema.get(keyword), dict):
            yield from _schema_facts(schema[keyword], path + suffix, definitions)


def table_facts():
    for table in TABLES.values():
        for column in table.shown_columns if table.public else ():
            yield f"table {table.name}: {column.name} {column.type}"
            yield from (f"table {table.name}: {column.name} may be {value}" for value in column.allowed)


def dag_facts():
    """In a process of its own, because importing Airflow changes logging and writes a home folder."""
    with tempfile.TemporaryDirectory() as scratch:
        site, ids = Path(scratch, "SITE"), Path(scratch, "ids.txt")
        site.mkdir()
        (site / "dmatwin.toml").write_text('name = "Site"\ntimezone = "UTC"\n', encoding="utf-8")
        code = "import dags, pathlib, sys; pathlib.Path(sys.argv[1]).write_text(' '.join(dags.build_dags()))"
        environment = os.environ | {"DMATWIN_SITES": str(site), "AIRFLOW_HOME": scratch}
        subprocess.run([sys.executable, "-c", code, ids], env=environment, stdout=subprocess.DEVNULL, check=True)
        return [f"dag {dag_id}: exists" for dag_id in ids.read_text().split()]


def python_facts(is_public=lambda member: True):
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield from object_facts(f"python {module.__name__}.{name}", getattr(module, name), is_public)


def object_facts(owner, value, is_public=lambda member: True):
    yield f"{owner}: exists"
    if isinstance(value, Mapping):
        yield from (f"{owner}: has key {key}" for key in value)
    elif inspect.isclass(value) and not issubclass(value, Exception):
        yield from _signature_facts(owner, value)
        yield from _member_facts(owner, value, is_public)
    elif inspect.isfunction(value):
        yield from _signature_facts(owner, value)
        returned = inspect.signature(value).return_annotation
        returned = value.__globals__.get(returned) if isinstance(returned, str) else returned
        if inspect.isclass(returned) and returned.__module__.partition(".")[0] in PUBLIC_MODULES:
            yield from _member_facts(f"{owner}()", returned, is_public)


def _signature_facts(owner, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        if parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            yield f"{owner}: takes {parameter.kind.description}"
            continue
        if parameter.kind is not Parameter.KEYWORD_ONLY:
            yield f"{owner}: argument {position} is {parameter.name}"
        if parameter.kind is not Parameter.POSITIONAL_ONLY:
            yield f"{owner}: keyword {parameter.name}"
        if parameter.default is Parameter.empty:
            yield f"{owner}: requires {parameter.name}"
        elif isinstance(parameter.default, int | float | str):
            yield f"{owner}: {parameter.name} defaults to {parameter.default!r}"


def _member_facts(owner, kind, is_public):
    fields = [name for base in kind.__mro__ for name in inspect.get_annotations(base)]
    inherited = dir(tuple) if issubclass(kind, tuple) else ()
    for name in sorted({*fields, *(name for name in dir(kind) if name not in inherited)}):
        if not name.startswith("_") and is_public(name):
            yield f"{owner}: has {name}"
            if inspect.isroutine(member := getattr(kind, name, None)) and callable(member):
                yield from _signature_facts(f"{owner}.{name}", member)


def main():
    # Of a class's members, only those that the manual names in code are public.
    manual = "\n".join(Path(page).read_text(encoding="utf-8") for page in PYTHON_PAGES)
    code = "\n".join(re.findall(r"(?s)```.*?```|`[^`]+`", manual))
    named = set(re.findall(r"\w+", re.sub(r"#.*", "", code)))
    facts = [*command_facts(), *setting_facts(), *table_facts(), *dag_facts(), *python_facts(named.__contains__)]
    print(*dict.fromkeys(facts), sep="\n")


if __name__ == "__main__":
    main()
