"""An extension of Griffe, which reads the docstrings for the site. See mkdocs.yml."""

import inspect
import re
from typing import Any

import griffe

# Arguments that share a description, as in "rtol, atol: ...", with its further lines.
_SHARED = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.MULTILINE)


def _one_for_each_name(match: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {match[2]}" for name in match[1].split(", "))


class ForTheSite(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if isinstance(obj, griffe.Attribute) and "property" not in obj.labels:
            obj.docstring = None  # It would be that of the value's type.
        for parameter in obj.parameters if isinstance(obj, griffe.Function) else ():
            if str(parameter.annotation).count(",") > 3:
                parameter.annotation = None  # Such a union hides its description.
        if obj.docstring:
            text = _SHARED.sub(_one_for_each_name, inspect.cleandoc(obj.docstring.value))
            # Only under this heading is an example set as code.
            obj.docstring.value = text.replace("\nExample:\n", "\nExamples:\n")
