"""Processes and estimators from their names on the command line, such as mm1:0.8,start=0."""

import ast
import inspect
import re
from typing import Any

import jaxout as jo
from jaxout.readers import quote

_SHORT_NAMES = {
    "bm": "BatchMeans",
    "obm": "OverlappingBatchMeans",
    "cvm": "CramerVonMises",
    "overlappingcvm": "OverlappingCramerVonMises",
    "iid": "Independent",
}
# These are built from objects that a command line cannot spell.
_PYTHON_ONLY = ("QuadraticForm", "WeightedSum")
_SIZES = ("batch_size", "bandwidth")


def _key(name: str) -> str:
    key = re.sub(r"[^a-z0-9]", "", name.lower())
    return _SHORT_NAMES.get(key, key).lower()


def _value(node: ast.expr) -> Any:
    """A literal; a bare word is text."""
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def _parse(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The name and arguments in `name:a,b=c` or `Name(a, b=c)`. Nothing is evaluated."""
    match = re.fullmatch(r"\s*([\w/ -]+)(?::(.*)|\((.*)\))?\s*", text)
    try:
        if match:
            # A word with hyphens, such as quadratic-spectral, is no Python expression.
            inside = re.sub(
                r"(?<![\w'\".])([a-z]+(?:-[a-z]+)+)", r"'\1'", match[2] or match[3] or ""
            )
            call = ast.parse(f"f({inside})", mode="eval").body
            if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
                options = {str(option.arg): _value(option.value) for option in call.keywords}
                return match[1], [_value(node) for node in call.args], options
    except (SyntaxError, ValueError, TypeError):
        pass
    raise ValueError(f"Cannot read {quote(text)}. Write a name and its options, as in ar1:0.9.")


def _find(name: str, module: Any, base: type, what: str) -> type:
    def fits(known: str) -> bool:
        found = known[0].isupper() and known not in _PYTHON_ONLY and getattr(module, known)
        return isinstance(found, type) and issubclass(found, base) and not inspect.isabstract(found)

    for known in module.__all__:
        if known.lower() == _key(name) and fits(known):
            return getattr(module, known)
    choices = [
        re.sub(r"(?<=[a-z])(?=[A-Z])", "-", known).lower() for known in filter(fits, module.__all__)
    ]
    raise ValueError(f"No {what} is named {quote(name)}. Choose from {', '.join(choices)}.")


def _construct(kind: type, text: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    signature = inspect.signature(kind)
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        names = ", ".join(signature.parameters) or "no options"
        raise ValueError(f"{quote(text)}: {error}; it takes {names}.") from None
    try:
        return kind(*arguments, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{quote(text)}: {error}") from None


def process_from(text: str) -> Any:
    name, arguments, options = _parse(text)
    kind = _find(name, jo.processes, jo.processes.Process, "process")
    return _construct(kind, text, arguments, options)


def estimator_from(text: str, batch_size: int | None, *, sized: bool = False) -> Any:
    """After the name, a number or `auto` is the batch size and a word is the weight or window."""
    outer, _, inner = text.partition(":")
    if _key(outer) == "lugsail":
        return _construct(jo.Lugsail, text, [estimator_from(inner or "obm", batch_size)], {})
    if _key(outer) == "optimalcombination":
        parts = [estimator_from(inner or "obm", None), batch_size]
        return _construct(jo.OptimalCombination, text, parts, {})
    name, arguments, options = _parse(text)
    kind = _find(name, jo, jo.Estimator, "estimator")
    parameters = list(inspect.signature(kind).parameters)
    if parameters and parameters[0] in _SIZES:
        sizes = [value for value in arguments if value == "auto" or not isinstance(value, str)]
        words = [value for value in arguments if value not in sizes]
        size = sizes[0] if sizes else options.pop(parameters[0], batch_size)
        arguments = [None if size == "auto" else size, *words, *sizes[1:]]
    elif sized and batch_size is not None:
        raise ValueError(f"--batch-size does not apply to {quote(text)}, which has no batches.")
    return _construct(kind, text, arguments, options)
