"""The package's error and warning, and the checks on options that raise them."""

import difflib
import functools
import importlib
import inspect
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeVar, cast

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class XlscaleError(ValueError):
    """A refusal. Its message says what was found, what was needed, and what would work."""


class XlscaleWarning(UserWarning):
    """The result stands, but something about it needs attention."""


class UnknownKeywordError(XlscaleError, TypeError):
    """A keyword that the function does not take."""


def known_keywords(function: F, signature: inspect.Signature | None = None) -> F:
    """Make a public function refuse an unknown keyword as it refuses any other bad option."""
    known = list((signature or inspect.signature(function)).parameters)

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords.keys() - known:
            close = difflib.get_close_matches(name, known[1:], 1) or known[1:2]
            raise UnknownKeywordError(
                f"{function.__name__} has no option {name!r}. It takes {', '.join(known[1:])}, "
                f"as in {function.__name__}(..., {close[0]}=...)."
            )
        return function(*args, **keywords)

    return cast(F, checked)


def choose(option: str, value: object, allowed: Collection[T]) -> T:
    """Return `value` if it is among the `allowed` values of an option."""
    for candidate in allowed:
        if isinstance(value, type(candidate)) and value == candidate:
            return candidate
    calls = [f"{option}={candidate!r}" for candidate in allowed]
    listing = " or ".join(filter(None, [", ".join(calls[:-1]), calls[-1]]))
    raise XlscaleError(f"{option}={value!r} is not known. Use {listing}.")


def positive(option: str, value: object) -> float:
    """Return an option that must be a finite number above zero."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise XlscaleError(
        f"{option} must be a finite number above zero, such as {option}=100, but it is {value!r}."
    )


def whole(option: str, value: object, minimum: int = 1) -> int:
    """Return an option that must be a whole number of at least `minimum`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise XlscaleError(
        f"{option} must be a whole number of at least {minimum}, such as {option}={minimum}, "
        f"but it is {value!r}."
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise XlscaleError(
            f"This needs the package {module.partition('.')[0]}, which could not be imported "
            f'({error}). Install the extra "{extra}": pip install "xlscale[{extra}]".'
        ) from error
