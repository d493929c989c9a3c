"""The groups of a mesh file, and which of them a name or a number means."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from rislab.errors import InputError


class Source(IntEnum):
    """How an entity has come into a set."""

    LISTED = 0
    SPANNED = 1  # by the nodes of a set, which holds all of it
    HALVED = 2  # by a node of a set, such as a midside node, which holds only its inside


class Group(NamedTuple):
    """Gmsh has one numbering. XDMF has one for each attribute of each file. A set has none."""

    number: int
    attribute: str = ""
    file: str = ""
    is_set: bool = False
    source: Source = Source.LISTED

    @classmethod
    def of_set(cls, name: str, source: Source = Source.LISTED) -> "Group":
        return cls(0, name, is_set=True, source=source)


class Named(NamedTuple):
    """The number that a file gives a name to."""

    dimension: int
    number: int
    file: str = ""


@dataclass(frozen=True)
class Catalogue:
    """The groups of one dimension. A label stands for one combination of them."""

    dimension: int
    groups_of_label: list[tuple[Group, ...]]
    names: dict[str, list[Named]]
    node_sets: dict[str, bool] = field(default_factory=dict)
    """All that the file has, each with whether it leaves out an edge between two of its nodes."""

    def labels(self, key: str | int) -> set[int]:
        """Those of a group, by any of its `keys`. Empty if there is no such group.

        Where the file lists no entities under a name, those that its nodes span count.
        """
        meanings = self._meanings(key)
        found = [set().union(*map(self._labels.__getitem__, each)) for each in meanings.values()]
        if any(each != found[0] for each in found):
            raise InputError(
                f"{key!r} means different parts of the mesh in different attributes. "
                f"Choose from {list(meanings)}."
            )
        return found[0] if found else self.of_nodes(key, Source.SPANNED)

    def of_nodes(self, key: str | int, source: Source) -> set[int]:
        """The labels that a set of nodes gives rise to."""
        return self._labels.get(Group.of_set(key, source), set()) if isinstance(key, str) else set()

    def keys(self) -> list[str | int]:
        groups = [group for group in self._labels if group.source != Source.HALVED]
        names = [name for name in self.names if self._meanings(name)]
        names += [self._numbering(group) for group in groups if group.attribute]
        numbers = sorted({group.number for group in groups if not group.is_set})
        return [*dict.fromkeys(names), *numbers]

    def parts(self) -> dict[str | int, set[int]]:
        """The labels of each single group, under a key that means it."""
        parts: dict[str | int, set[int]] = {
            name: self.labels(name) for name in self.names if len(self._meanings(name)) == 1
        }
        for group, labels in self._labels.items():
            if group.is_set and group.source != Source.HALVED:
                parts.setdefault(group.attribute, labels)
            elif not group.is_set:
                is_plain = len(self._by_number[group.number]) == 1 and not group.file
                spelt = f"{self._numbering(group)}={group.number}"
                parts[group.number if is_plain else spelt] = labels
        return parts

    @cached_property
    def _labels(self) -> dict[Group, set[int]]:
        labels = defaultdict(set)
        for label, groups in enumerate(self.groups_of_label):
            for group in groups:
                labels[group].add(label)
        return dict(sorted(labels.items()))

    @cached_property
    def _by_number(self) -> dict[int, list[Group]]:
        found = defaultdict(list)
        for group in self._labels:
            if not group.is_set:
                found[group.number].append(group)
        return dict(found)

    @cached_property
    def _by_spelling(self) -> dict[str, list[Group]]:
        found = defaultdict(list)
        for group in self._labels:
            if group.attribute and group.source == Source.LISTED:
                for numbering in (group.attribute, f"{group.file}:{group.attribute}"):
                    found[numbering].append(group)
                    found[f"{numbering}={group.number}"].append(group)
        return dict(found)

    @cached_property
    def _files(self) -> dict[str, set[str]]:
        found = defaultdict(set)
        for group in self._labels:
            found[group.attribute].add(group.file)
        return found

    def _numbering(self, group: Group) -> str:
        """The attribute's name, behind that of its file if it takes both to tell."""
        is_shared = len(self._files[group.attribute]) > 1
        return f"{group.file}:{group.attribute}" if is_shared else group.attribute

    def _meanings(self, key: str | int) -> dict[str, list[Group]]:
        """What each numbering makes of `key`, under a key that says only that."""
        if isinstance(key, str):
            groups = set(self._by_spelling.get(key, ()))
            for dimension, number, file in self.names.get(key, []):
                alike = self._by_number.get(number, []) if dimension == self.dimension else []
                groups.update([group for group in alike if group.file == file] or alike)
        else:
            groups = set(self._by_number.get(key, ()))
        by_numbering = defaultdict(list)
        for group in sorted(groups):
            by_numbering[group.attribute, group.file].append(group)
        return {
            self._numbering(first) + ("" if others else f"={first.number}"): [first, *others]
            for first, *others in by_numbering.values()
        }
