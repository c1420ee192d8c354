"""An array-API namespace over symbolic scalars, in which a cell function runs once, for one cell.

NumPy does all the indexing and broadcasting, on arrays of objects. Tables and other values that are
known beforehand stay plain NumPy arrays inside, and are computed with at once.
"""

import functools
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvem.kernels import graph
from gpuvem.kernels.graph import Value, if_equal, if_less


class Traced:
    """An array whose entries may be symbolic."""

    device = "traced"
    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, entries: Any) -> None:
        entries = np.asarray(entries)
        # Real numbers become objects, so that symbols can be written over them.
        self.entries = entries.astype(object) if entries.dtype.kind == "f" else entries

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return NAMESPACE

    shape = property(lambda self: self.entries.shape)
    ndim = property(lambda self: self.entries.ndim)
    dtype = property(lambda self: self.entries.dtype)
    mT = property(lambda self: Traced(self.entries.mT))

    def __len__(self) -> int:
        return len(self.entries)

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __neg__(self) -> "Traced":
        return Traced(-self.entries)

    def __invert__(self) -> "Traced":
        return NAMESPACE.where(self, False, True)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.entries[_plain(key)])

    def __setitem__(self, key: Any, values: Any) -> None:
        self.entries[_plain(key)] = _plain(values)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.entries if isinstance(value, Traced) else value


def _is_symbolic(array: Any) -> bool:
    return np.asarray(_plain(array)).dtype == object


def _through_numpy(function: Callable[..., Any]) -> Callable[..., Traced]:
    """For what only moves entries about, or adds and multiplies them."""

    def traced(*arguments: Any, device: Any = None, **keywords: Any) -> Traced:
        return Traced(function(*_plain(arguments), **keywords))

    return traced


def _entrywise(on_numbers: Callable[..., Any], on_symbols: Callable[..., Value]) -> Callable[..., Traced]:
    def traced(*arrays: Any) -> Traced:
        if any(map(_is_symbolic, arrays)):
            return Traced(np.frompyfunc(on_symbols, len(arrays), 1)(*_plain(arrays)))
        return Traced(on_numbers(*_plain(arrays)))

    return traced


def _reduction(on_numbers: Callable[..., Any], pairwise: Callable[[Value, Value], Value]) -> Callable[..., Traced]:
    def traced(array: Traced, axis: int, keepdims: bool = False) -> Traced:
        reduce = np.frompyfunc(pairwise, 2, 1).reduce if _is_symbolic(array) else on_numbers
        return Traced(reduce(array.entries, axis=axis, keepdims=keepdims))

    return traced


def _larger(left: Value, right: Value) -> Value:
    return if_less(left, right, right, left)


def _smaller(left: Value, right: Value) -> Value:
    return if_less(right, left, right, left)


def _pick(candidates: np.ndarray, index: np.ndarray) -> Traced:
    """`candidates[index]` for a symbolic index: each candidate in turn replaces the result if it is the one."""
    choose, result = np.frompyfunc(if_equal, 4, 1), candidates[0]
    for number in range(1, len(candidates)):
        result = choose(index, number, candidates[number], result)
    return Traced(np.broadcast_to(result, np.broadcast_shapes(np.shape(result), index.shape)))


def _take(array: Traced, index: Traced, axis: int) -> Traced:
    if not _is_symbolic(index):
        return Traced(np.take(array.entries, index.entries, axis=axis))
    return _take_along_axis(array, Traced(np.moveaxis(np.array(index.entries, ndmin=array.ndim), -1, axis)), axis)


def _take_along_axis(array: Traced, index: Traced, axis: int) -> Traced:
    if not _is_symbolic(index):
        return Traced(np.take_along_axis(array.entries, index.entries, axis=axis))
    return _pick(np.moveaxis(array.entries[None], [0, axis + 1], [axis + 1, 0]), index.entries)


def _argmax(array: Traced, axis: int, keepdims: bool = False) -> Traced:
    entries = np.moveaxis(array.entries, axis, 0)
    choose, best, place = np.frompyfunc(if_less, 4, 1), entries[0], np.zeros(entries.shape[1:])
    for number in range(1, len(entries)):
        place = choose(best, entries[number], number, place)
        best = choose(best, entries[number], entries[number], best)
    return Traced(np.expand_dims(place, axis) if keepdims else place)


def _sort(array: Traced, axis: int) -> Traced:
    """Bubble sort, whose comparisons do not depend on the values."""
    entries = np.moveaxis(array.entries.astype(object), axis, 0)
    for end in reversed(range(len(entries))):
        for k in range(end):
            pair = Traced(entries[k].copy()), Traced(entries[k + 1].copy())
            entries[k], entries[k + 1] = NAMESPACE.minimum(*pair).entries, NAMESPACE.maximum(*pair).entries
    return Traced(np.moveaxis(entries, 0, axis))


def _astype(array: Traced, dtype: Any) -> Traced:
    if _is_symbolic(array):
        return Traced(array.entries.copy())
    return Traced(array.entries.astype(float if dtype == np.dtype(object) else dtype))


def _asarray(values: Any, dtype: Any = None, device: Any = None, copy: bool | None = None) -> Traced:
    return Traced(np.array(_plain(values)))


_REARRANGING = """
arange broadcast_to concat empty eye full ones ones_like permute_dims repeat reshape roll stack sum zeros zeros_like
"""

NAMESPACE: Any = types.ModuleType("traced")
vars(NAMESPACE).update(
    {name: _through_numpy(getattr(np, name)) for name in _REARRANGING.split()},
    linalg=types.SimpleNamespace(diagonal=_through_numpy(np.linalg.diagonal)),
    abs=_through_numpy(np.abs),
    sqrt=_entrywise(np.sqrt, graph.sqrt),
    sign=_entrywise(np.sign, lambda value: if_less(0, value, 1, if_less(value, 0, -1, 0))),
    maximum=_entrywise(np.maximum, _larger),
    minimum=_entrywise(np.minimum, _smaller),
    where=_entrywise(np.where, graph.where),
    max=_reduction(np.max, _larger),
    min=_reduction(np.min, _smaller),
    any=_reduction(np.any, _larger),
    all=_reduction(np.all, operator.mul),
    take=_take,
    take_along_axis=_take_along_axis,
    argmax=_argmax,
    sort=_sort,
    astype=_astype,
    asarray=_asarray,
    float64=np.dtype(object),
    int64=np.int64,
    int8=np.int8,
    inf=np.inf,
    nan=np.nan,
)

_BINARY_OPERATORS = {
    "add": _through_numpy(operator.add),
    "sub": _through_numpy(operator.sub),
    "mul": _through_numpy(operator.mul),
    "truediv": _through_numpy(operator.truediv),
    "matmul": _through_numpy(operator.matmul),
    "pow": _through_numpy(operator.pow),
    "mod": _through_numpy(operator.mod),
    "and": _entrywise(operator.and_, lambda left, right: graph.where(left, right, 0)),
    "or": _entrywise(operator.or_, lambda left, right: graph.where(left, 1, right)),
    "lt": _entrywise(operator.lt, lambda left, right: if_less(left, right, 1, 0)),
    "gt": _entrywise(operator.gt, lambda left, right: if_less(right, left, 1, 0)),
    "le": _entrywise(operator.le, lambda left, right: if_less(right, left, 0, 1)),
    "ge": _entrywise(operator.ge, lambda left, right: if_less(left, right, 0, 1)),
    "eq": _entrywise(operator.eq, lambda left, right: if_equal(left, right, 1, 0)),
    "ne": _entrywise(operator.ne, lambda left, right: if_equal(left, right, 0, 1)),
}


def _reflected(apply: Callable[..., Traced], right: Traced, left: Any) -> Traced:
    return apply(left, right)


def _in_place(apply: Callable[..., Traced], left: Traced, right: Any) -> Traced:
    left.entries[...] = apply(left, right).entries
    return left


for _name, _apply in _BINARY_OPERATORS.items():
    setattr(Traced, f"__{_name}__", _apply)
    setattr(Traced, f"__r{_name}__", functools.partialmethod(functools.partial(_reflected, _apply)))
    setattr(Traced, f"__i{_name}__", functools.partialmethod(functools.partial(_in_place, _apply)))
