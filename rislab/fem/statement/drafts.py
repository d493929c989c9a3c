"""Statements that no run will step on: that on the first mesh of many, and that for its data."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

is_coarse = ContextVar("is_coarse", default=False)
"""The mesh may be too coarse to hold a condition or a crack, which needs no warning."""
is_for_data = ContextVar("is_for_data", default=False)
"""Only the places of things matter, so nothing need be solved."""


@contextmanager
def _setting(flag: ContextVar[bool], value: bool) -> Iterator[None]:
    token = flag.set(value)
    try:
        yield
    finally:
        flag.reset(token)


def coarse(value: bool) -> AbstractContextManager[None]:
    return _setting(is_coarse, value)


def for_data() -> AbstractContextManager[None]:
    return _setting(is_for_data, True)
