"""The groups of a mesh file, and which of them a name or a number means."""

from dataclasses import dataclass
from typing import NamedTuple

from rislab.errors import InputError


class Group(NamedTuple):
    """Gmsh has one numbering. XDMF has one for each attribute of each file. A set has none."""

    number: int
    attribute: str = ""
    file: str = ""
    is_set: bool = False
    of_nodes: bool = False  # then it has the entities of each dimension that they span

    @classmethod
    def of_set(cls, name: str, of_nodes: bool = False) -> "Group":
        return cls(0, name, is_set=True, of_nodes=of_nodes)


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

    def labels(self, key: str | int) -> set[int]:
        """Those of a group, by any of its `keys`. Empty if there is no such group."""
        meanings = self._meanings(key)
        found = [self._labels_of(groups) for groups in meanings.values()]
        if any(each != found[0] for each in found):
            raise InputError(
                f"{key!r} means different parts of the mesh in different attributes. "
                f"Choose from {list(meanings)}."
            )
        return found[0] if found else set()

    def has_node_set(self, key: str | int) -> bool:
        return any(group.of_nodes and group.attribute == key for group in self._groups())

    def keys(self) -> list[str | int]:
        groups = self._groups()
        names = [*self.names, *(self._numbering(group) for group in groups if group.attribute)]
        numbers = sorted({group.number for group in groups if not group.is_set})
        return [*(name for name in dict.fromkeys(names) if self._meanings(name)), *numbers]

    def _groups(self) -> list[Group]:
        return sorted(set().union(*self.groups_of_label))

    def _labels_of(self, groups: set[Group]) -> set[int]:
        return {label for label, each in enumerate(self.groups_of_label) if groups & set(each)}

    def _numbering(self, group: Group) -> str:
        """The attribute's name, behind that of its file if it takes both to tell."""
        files = {each.file for each in self._groups() if each.attribute == group.attribute}
        return f"{group.file}:{group.attribute}" if len(files) > 1 else group.attribute

    def _meanings(self, key: str | int) -> dict[str, set[Group]]:
        """What each numbering makes of `key`, under a key that says only that."""
        groups = self._groups()
        if isinstance(key, str):
            numbered = set()
            for dimension, number, file in self.names.get(key, []):
                alike = {g for g in groups if (dimension, number) == (self.dimension, g.number)}
                numbered |= {group for group in alike if group.file == file} or alike
        else:
            numbered = {group for group in groups if group.number == key and not group.is_set}

        by_numbering: dict[tuple[str, str], list[Group]] = {}
        for group in groups:
            numberings = (group.attribute, f"{group.file}:{group.attribute}")
            spellings = [*numberings, *(f"{each}={group.number}" for each in numberings)]
            if group in numbered or (group.attribute and key in spellings):
                by_numbering.setdefault(group[1:3], []).append(group)
        return {
            self._numbering(first) + ("" if others else f"={first.number}"): {first, *others}
            for first, *others in by_numbering.values()
        }
