"""Every public name of the releases is still there, and takes the arguments that it took.

`python tests/test_signatures.py` records today's in `saved/signatures.json`, for a new release.
"""

import inspect
import json
from pathlib import Path

import ssinference

RECORD = Path(__file__).parent / "saved" / "signatures.json"


def public_members(owner, prefix=""):
    """Yield each public name and its value, and those within our own modules and classes."""
    names = getattr(owner, "__all__", None) or [name for name in dir(owner) if name[0] != "_"]
    for name in names:
        value = getattr(owner, name)
        yield prefix + name, value
        if inspect.ismodule(value) or inspect.isclass(value) and not issubclass(value, Exception):
            yield from public_members(value, f"{prefix}{name}.")


def parameters(value):
    """List the kind, the name and the default of each parameter of a function or a class."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return []
    if value is ssinference.SSResults or inspect.isclass(value) and issubclass(value, Exception):
        return []  # users do not make these
    return [
        f"{each.kind.name} {each.replace(annotation=each.empty)}"
        for each in inspect.signature(value).parameters.values()
    ]


def signatures():
    return {name: parameters(value) for name, value in public_members(ssinference)}


def positional(parameters):
    return [each for each in parameters if each.startswith("POSITIONAL")]


def test_released_names_take_the_arguments_that_they_took():
    today = signatures()
    for name, released in json.loads(RECORD.read_text()).items():
        # An argument that was required may have gained a default.
        bare = {each: each.partition("=")[0] for each in today[name]}
        today[name] = [bare[each] if bare[each] in released else each for each in bare]
        assert set(released) <= set(today[name]), name
        assert positional(today[name])[: len(positional(released))] == positional(released), name
        added = set(today[name]) - set(released)
        assert all("=" in each or each.startswith("VAR") for each in added), name


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in signatures().items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
