"""Typed, frozen settings, from which flags, help, Nipype inputs and sidecars are derived."""

import dataclasses
import difflib
import math
import numbers
import os
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, Self

from qsmflow.errors import InputError

PLACE_OR_NAME = "DIR|NAME"  # a path if there is such a file, and otherwise a name
PATH_UNITS = ("FILE", "DIR", PLACE_OR_NAME)


def setting(
    default: Any,
    description: str,
    *,
    unit: str = "",
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    when_unset: str = "",
    when_true: str = "",
) -> Any:
    """Declare a field of a `Parameters` class. `when_unset` says what None stands for.

    With `when_true`, text may also be switched: True, or its flag alone, stands for that value.
    """
    limits = {"above": above, "at_least": at_least, "at_most": at_most}
    details = {"description": description, "unit": unit, "when_unset": when_unset, **limits}
    return dataclasses.field(default=default, metadata=details | {"when_true": when_true})


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"The choices are: {', '.join(names)}." if names else "There are none to choose from."


@dataclass(frozen=True)
class Setting:
    """One field of a `Parameters` class."""

    name: str
    kind: type
    default: Any
    description: str
    choices: tuple[Any, ...] = ()
    is_list: bool = False
    length: int | None = None
    unit: str = ""
    when_unset: str = ""
    when_true: str = ""
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def default_text(self) -> str:
        if self.default is None:
            return self.when_unset or "none"
        if isinstance(self.default, bool):
            return "on" if self.default else "off"
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default)

    @property
    def help(self) -> str:
        unit = f", in {self.unit}" if self.unit not in ("", *PATH_UNITS) else ""
        return f"{self.description}{unit} (default: {self.default_text})"

    def checked(self, value: Any, label: str = "") -> Any:
        """The value as this setting's own type; `label` is the name the user knows it by."""
        label = label or self.name
        if self.when_true and isinstance(value, bool):
            value = self.when_true if value else None
        if value is None and self.default is None:
            return None
        if not self.is_list:
            return self._checked_item(value, label)
        items = (
            [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
        )
        if not items or len(items) != (self.length or len(items)):
            raise InputError(f"{label} takes {self.length or 'one or more'} values, not {value!r}.")
        return tuple(self._checked_item(item, label) for item in items)

    def _checked_item(self, value: Any, label: str) -> Any:
        if self.unit in PATH_UNITS and isinstance(value, os.PathLike):
            value = os.fspath(value)
        accepted = {int: numbers.Integral, float: numbers.Real}.get(self.kind, self.kind)
        if not isinstance(value, accepted) or isinstance(value, bool) != (self.kind is bool):
            wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
            raise InputError(f"{label} must be {wanted[self.kind]}, not {value!r}.")
        if self.choices and value not in self.choices:
            hint = suggestion(str(value), map(str, self.choices))
            raise InputError(f"{label} cannot be {value!r}. {hint}")
        if self.kind in (int, float):
            self._check_range(value, label)
        if self.unit == PLACE_OR_NAME and os.path.exists(str(value)):
            return os.path.abspath(str(value))  # a node runs in a folder of its own
        return self.kind(value)

    def _check_range(self, value: Any, label: str) -> None:
        if not abs(value) < math.inf or abs(value) > 1e30:
            raise InputError(f"{label} must be a finite number, not {value}.")
        for words, limit, holds in (
            ("above", self.above, lambda limit: value > limit),
            ("at least", self.at_least, lambda limit: value >= limit),
            ("at most", self.at_most, lambda limit: value <= limit),
        ):
            if limit is not None and not holds(limit):
                unit = f" {self.unit}" if self.unit else ""
                raise InputError(f"{label} must be {words} {limit:g}{unit}, not {value:g}.")


def _describe_type(hint: Any) -> dict[str, Any]:
    origin, members = typing.get_origin(hint), typing.get_args(hint)
    if origin is Literal:
        return {"kind": type(members[0]), "choices": members}
    if origin is tuple:
        length = None if members[-1] is Ellipsis else len(members)
        return _describe_type(members[0]) | {"is_list": True, "length": length}
    return _describe_type(members[0]) if members else {"kind": hint}


@cache
def _settings_of(owner: Any) -> dict[str, Setting]:
    hints = typing.get_type_hints(owner)
    return {
        field.name: Setting(
            field.name, default=field.default, **_describe_type(hints[field.name]), **field.metadata
        )
        for field in dataclasses.fields(owner)
    }


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Base of every method's settings. Values are checked when an instance is made."""

    def __post_init__(self) -> None:
        for name, declared in self.settings().items():
            object.__setattr__(self, name, declared.checked(getattr(self, name)))

    @classmethod
    def settings(cls) -> dict[str, Setting]:
        return _settings_of(cls)  # type: ignore[arg-type]

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any], owner: str) -> Self:
        """Like the constructor, but an unknown name is the user's mistake."""
        for name in values:
            if name not in cls.settings():
                hint = suggestion(name, cls.settings())
                raise InputError(f"{owner} has no setting '{name}'. {hint}")
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class Method[Output]:
    """A row of a stage's table. `solve` takes the stage's input and then its parameters."""

    solve: Callable[..., Output]
    parameters: type[Parameters]
    title: str
    citations: tuple[str, ...] = ()
    volumes: int = 0  # float32 volumes alive at once, if not the stage's usual number
    gpu: bool = True  # whether it has a solver that runs on one


def choose[Output](table: Mapping[str, Method[Output]], name: str, stage: str) -> Method[Output]:
    """The method of that name."""
    if name not in table:
        raise InputError(f"There is no {stage} method '{name}'. {suggestion(name, table)}")
    return table[name]


def tolerance(default: float, criterion: str) -> Any:
    """The setting at which an iteration counts as converged."""
    return setting(default, f"stop once the {criterion} is this small", at_least=0)


def max_iterations(default: int) -> Any:
    """The setting that ends an iteration that has not converged."""
    return setting(default, "stop after this many iterations, converged or not", at_least=1)
