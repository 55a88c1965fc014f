"""The names of single entries of arrays, such as "moves[0, 1]": writing and reading them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

_INDEX = re.compile(r"-?\d+")
_SLICE = re.compile(r"(-?\d+)?\s*:\s*(-?\d+)?")


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return name + (str([int(place) for place in index]) if index else "")


def entry_names(values: dict[str, Any]) -> list[str]:
    """A name for each entry of each array."""
    return [
        entry_name(name, index)
        for name, value in values.items()
        for index in np.ndindex(value.shape)
    ]


def covering_names(name: str, chosen: np.ndarray, index: tuple[int, ...] = ()) -> Iterator[str]:
    """Names that cover just the chosen entries, with a whole row or array named as one."""
    if chosen.all():
        yield entry_name(name, index)
    elif chosen.any():
        for place, part in enumerate(chosen):
            yield from covering_names(name, part, (*index, place))


def selected(text: str, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The entries of the array `name` that a text such as "moves[0, -1]" picks out."""
    chosen = np.zeros(shape, bool)
    chosen[index_in(text, name, shape, "fixed")] = True
    return chosen


def index_in(
    text: str, name: str, shape: tuple[int, ...], argument: str
) -> tuple[int | slice, ...]:
    """The index that such a text spells. An error names the `argument` that held the text."""

    def refuse(problem: str) -> ValueError:
        return ValueError(f"`{argument}` names {text!r}, but {problem}")

    if not shape:
        raise refuse(f"`{name}` is one number, and has no entries. Name it as {name!r}.")
    example = f"{entry_name(name, (0,) * len(shape))!r}"
    brackets = text.removeprefix(name).rstrip()
    # After a slice, a second pair of brackets would not index the next axis.
    if ":" not in brackets.rpartition("][")[0]:
        brackets = brackets.replace("][", ",")
    words = [word.strip() for word in brackets[1:-1].split(",")]
    if not brackets.endswith("]") or not all(
        _INDEX.fullmatch(word) or _SLICE.fullmatch(word) for word in words
    ):
        raise refuse(f"that is no index. Use whole numbers or slices, as in {example}.")
    if len(words) > len(shape):
        raise refuse(f"`{name}` has shape {shape}. Give fewer indices, as in {example}.")
    index: list[int | slice] = []
    for word, length in zip(words, shape, strict=False):
        if ends := _SLICE.fullmatch(word):
            index.append(slice(*(end and int(end) for end in ends.groups())))
        elif -length <= int(word) < length:
            index.append(int(word))
        else:
            raise refuse(f"`{name}` has shape {shape}, so {word} is out of range. Count from 0.")
    if not np.broadcast_to(0, shape)[tuple(index)].size:
        raise refuse(f"`{name}` has shape {shape}, so that slice is empty. Change or drop it.")
    return tuple(index)
