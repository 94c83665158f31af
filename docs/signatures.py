"""Shows the reference what Equinox makes only at run time: a stage's constructor."""

import dataclasses
import inspect
from typing import Any

import griffe


class EquinoxSignatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is None or "Args:" not in cls.docstring.value or "__init__" in cls.members:
            return
        made = griffe.dynamic_import(cls.path)
        fields = dataclasses.fields(made)
        factories = {f.name: f.default_factory for f in fields if callable(f.default_factory)}
        parameters = griffe.Parameters()
        for name, given in inspect.signature(made.__init__).parameters.items():
            default = None if given.default is given.empty else repr(given.default)
            if name in factories:
                default = f"{factories[name].__name__}()"
            kind = griffe.ParameterKind[given.kind.name.lower()]
            parameters.add(griffe.Parameter(name, kind=kind, default=default))
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
