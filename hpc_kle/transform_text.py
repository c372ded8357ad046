"""Transforms as jobs, commands and files name them, such as `beta(2, 5, scale=0.4)` or `normal-score`.

The text is parsed and never run. It can name only SciPy's distributions, and give them only numbers.
"""

import ast
import inspect
import math
import re
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from hpc_kle.arrays import numbers
from hpc_kle.data import Data
from hpc_kle.errors import InputError, did_you_mean, items, number
from hpc_kle.transforms import Distribution, NormalScore, Transform

_NORMAL_SCORE = "normal-score"
_DISCRETE = "discrete"
_WORDS = {"inf": math.inf, "none": None}


def as_transform(value: Any, data: Data | np.ndarray | None = None) -> Transform | None:
    """The argument `transform`, checked. `normal-score` takes its values from `data` if it names none."""
    if value is None or isinstance(value, Transform):
        return value
    if not isinstance(value, str):
        return Distribution(value)
    name, arguments = _parsed(value)
    if name != _NORMAL_SCORE:
        return _distribution(value)
    if "values" not in arguments and data is None:
        raise InputError("normal-score takes its values from the data, but there are none. Give data.")
    return NormalScore(**({"values": data} | arguments))


def transform_text(value: Any) -> str | None:
    """The one spelling of a transform, by which a job knows it. `value` is text, or what Python takes."""
    if value is None or value is False or value == "none":
        return None
    if isinstance(value, str):
        name, arguments = _parsed(value)
        if name != _NORMAL_SCORE:
            _distribution(value)  # this checks the arguments
    elif isinstance(value, NormalScore):
        given = {"values": value.values, "weights": value.weights, "bounds": value.bounds}
        name = _NORMAL_SCORE
        arguments = _bound(_NORMAL_SCORE, [], given)
    else:
        name, arguments = _named(Distribution(value))
    words = (f"{key}={np.asarray(each).tolist()}" for key, each in arguments.items())
    return re.sub(r"\.0\b", "", f"{name}({', '.join(words)})").removesuffix("()")


def _named(distribution: Distribution) -> tuple[str, dict[str, Any]]:
    """The name and arguments that give a SciPy distribution again."""
    source = distribution.source
    family = getattr(source, "dist", source)
    places = getattr(source, "args", ())
    keywords = getattr(source, "kwds", {})
    if hasattr(family, "xk") and not places and not keywords:
        return _DISCRETE, _bound(_DISCRETE, [family.xk, family.pk], {})
    name = getattr(family, "name", "")
    named = _family(name)
    # levy_stable has a setting that changes what its arguments mean.
    settings = {getattr(each, "parameterization", None) for each in (named, family)}
    if type(named) is not type(family) or len(settings) > 1:
        raise InputError(
            f"A job cannot name the transform {distribution}. Give one of the named families in scipy.stats, "
            "such as 'beta(2, 5)' or 'truncnorm(0, 2)', or apply yours in an analysis."
        )
    return name, _bound(name, list(places), keywords)


@lru_cache(maxsize=64)  # SciPy takes a millisecond to freeze one, and the same one keeps its kriged mean
def _distribution(text: str) -> Distribution:
    name, arguments = _parsed(text)
    if name != _DISCRETE:
        return Distribution(_family(name)(**arguments))
    values, shares = (np.array(arguments[key], float) for key in ("values", "shares"))
    try:
        return Distribution(scipy.stats.rv_discrete(values=(values, shares)))
    except (ValueError, IndexError):
        raise InputError(
            f"The transform {text} needs different values and a share for each. The shares must add up to 1."
        ) from None


def _family(name: str) -> Any:
    """The distribution of this name in scipy.stats, or None."""
    found = vars(scipy.stats).get(name)
    return found if isinstance(found, scipy.stats.rv_continuous | scipy.stats.rv_discrete) else None


def _parsed(text: str) -> tuple[str, dict[str, Any]]:
    """The name in a text, and its arguments by their own names."""
    parts = re.fullmatch(r"\s*([\w-]+)\s*(\(.*\))?\s*", text, re.DOTALL)
    try:
        call = ast.parse(f"f{parts[2] or '()'}" if parts else "", mode="eval").body
        if not parts or not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        places = [_literal(each) for each in call.args]
        keywords = {str(each.arg): _literal(each.value) for each in call.keywords}
        if len(keywords) < len(call.keywords):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"transform is {text!r}, but must be normal-score, or a distribution's name with numbers for its "
            "arguments, such as 'beta(2, 5, scale=0.4)'."
        ) from None
    name = re.sub(r"^normal_?score$", _NORMAL_SCORE, parts[1].lower())
    return name, _bound(name, places, _respelled(name, keywords))


def _respelled(name: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords in SciPy's capitals. Those matter only where two differ in nothing else, as n and N."""
    required = _parameters(name)[0]
    own = {key.lower(): key for key in required} | {key: key for key in required}
    respelled = {own.get(key) or own.get(key.lower(), key.lower()): value for key, value in keywords.items()}
    if len(respelled) < len(keywords):
        raise InputError(f"The transform {name} is given an argument twice, among {', '.join(keywords)}.")
    return respelled


def _literal(node: ast.expr) -> Any:
    """A number, `inf`, `none`, or a list of those."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Constant(value=None):
            return None
        case ast.Name(id=word) if word.lower() in _WORDS:
            return _WORDS[word.lower()]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_literal(operand)
        case ast.List(elts=elements) | ast.Tuple(elts=elements):
            return [_literal(each) for each in elements]
    raise ValueError


def _bound(name: str, places: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments by name and in their order, without those that have their default."""
    required, defaults = _parameters(name)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(key, kind) for key in required]
    parameters += [inspect.Parameter(key, kind, default=value) for key, value in defaults.items()]
    signature = inspect.Signature(parameters)
    try:
        given = signature.bind(*places, **keywords).arguments
    except TypeError as error:
        raise InputError(f"The transform takes the arguments {name}{signature}: {error}.") from None
    arguments: dict[str, Any] = {}
    for key, value in given.items():
        if key == "bounds":
            arguments[key] = value
        elif name in (_NORMAL_SCORE, _DISCRETE):
            arguments[key] = value if value is None else numbers(key, value).tolist()
        elif (name, key) == ("poisson_binom", "p"):  # SciPy's only argument that is a list
            arguments[key] = [number(f"{name}'s {key}", each) for each in items(value) or [value]]
        else:
            arguments[key] = value if value in (-math.inf, math.inf) else number(f"{name}'s {key}", value)
    return {key: value for key, value in arguments.items() if value != defaults.get(key, ...)}


def _parameters(name: str) -> tuple[list[str], dict[str, Any]]:
    """The arguments that a name requires, and the others with their defaults."""
    if name == _NORMAL_SCORE:
        return [], dict.fromkeys(("values", "weights", "bounds"))
    if name == _DISCRETE:
        return ["values", "shares"], {}
    if (family := _family(name)) is None:
        usual = ("beta", "gamma", "lognorm", "loguniform", "norm", "triang", "truncnorm", "uniform")
        raise InputError(
            f"There is no transform {name!r}. {did_you_mean(name, (*usual, _DISCRETE, _NORMAL_SCORE))} Any "
            "other rv_continuous or rv_discrete family in scipy.stats will do too."
        )
    continuous = isinstance(family, scipy.stats.rv_continuous)
    return re.findall(r"\w+", family.shapes or ""), {"loc": 0, "scale": 1} if continuous else {"loc": 0}
