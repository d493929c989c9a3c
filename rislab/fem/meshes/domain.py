"""A mesh from a file, with its regions and boundaries."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.meshes.groups import Catalogue, Source
from rislab.input.meshes.raw_mesh import joined, partition

type Key = str | int

_KEYS_SHOWN = 40


class ByRegion(fem.Function):
    """It has one value in each cell of the mesh that was read, however that is refined."""


class Domain:
    """Made by `read_mesh`. Groups go by name or by number, and may overlap."""

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        labels: dict[int, dolfinx.mesh.MeshTags],
        catalogues: list[Catalogue],
        is_refined: bool = False,
    ) -> None:
        self.mesh, self._is_refined = mesh, is_refined
        self._dimension = mesh.topology.dim
        self._labels, self._catalogues = labels, catalogues
        self._places: dict[int, dict[int, NDArray[np.int64]]] = {}  # of each label, by dimension

    def __repr__(self) -> str:
        topology = self.mesh.topology
        regions, boundaries = (_some(self._catalogues[self._dimension - k].keys()) for k in (0, 1))
        return (
            f"<Domain: {topology.index_map(self._dimension).size_global:,} {topology.cell_name()} "
            f"cells; regions {regions}; boundaries {boundaries}>"
        )

    def dx(self, *regions: Key) -> ufl.Measure:
        """The measure over some regions, or over all cells."""
        return self._measure("dx", self._dimension, regions)

    def ds(self, *boundaries: Key) -> ufl.Measure:
        """The measure over some parts of the boundary, or over all of it."""
        outside = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        for group in boundaries:
            if not self.mesh.comm.allreduce(np.isin(self.facets(group), outside).sum()):
                raise InputError(f"The group {group!r} lies inside the mesh. Give a boundary.")
        return self._measure("ds", self._dimension - 1, boundaries)

    def dS(self, *interfaces: Key) -> ufl.Measure:
        """The measure over some groups of facets inside the mesh, or over all such facets."""
        outside = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        owned = self.mesh.topology.index_map(self._dimension - 1).size_local
        cells = self.mesh.topology.connectivity(self._dimension - 1, self._dimension)
        for group in interfaces:
            inside = np.setdiff1d(self.facets(group), outside)
            if not self.mesh.comm.allreduce(np.count_nonzero(inside < owned)):
                raise InputError(f"The group {group!r} lies on the boundary. Use ds for it.")
            if self.mesh.comm.allreduce(np.count_nonzero(np.diff(cells.offsets)[inside] > 2)):
                raise InputError(
                    f"More than two cells meet in the group {group!r}, where dS has no meaning. "
                    'For a force on a joint, use ufl.Measure("dP"), with tags on facets(group).'
                )
        return self._measure("dS", self._dimension - 1, interfaces)

    def cells(self, *regions: Key) -> NDArray[np.int32]:
        """The local cells of some regions."""
        return self._entities(self._dimension, regions)

    def facets(self, *boundaries: Key) -> NDArray[np.int32]:
        """The local facets of some boundaries, or of the whole boundary."""
        if not boundaries:
            return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        return self._entities(self._dimension - 1, boundaries)

    def dofs(self, space: Any, *groups: Key) -> Any:
        """For `fem.dirichletbc`: the unknowns on some groups, or on the whole boundary.

        The groups may be of any dimension. Of several with one name or number, a set of nodes
        counts, and else the facets.
        """
        facet = self._dimension - 1
        if not groups:
            return fem.locate_dofs_topological(space, facet, self.facets())
        found: list[Any] = []
        for group in groups:
            order = dict.fromkeys([facet, *range(self._dimension + 1)])
            if name := self._node_set(group):
                found += self._dofs_of_nodes(space, name)
            else:
                dimension = next((k for k in order if self._catalogues[k].labels(group)), facet)
                entities = self._entities(dimension, (group,))
                found.append(fem.locate_dofs_topological(space, dimension, entities))
        return np.ascontiguousarray(np.unique(np.concatenate(found, axis=-1), axis=-1))

    def _node_set(self, group: Key) -> str | None:
        """Its name, if `group` means one. Exodus numbers them apart from its other groups."""
        name = group if isinstance(group, str) else f"node set {group}"
        if name not in self._catalogues[0].node_sets:
            return None
        others = [
            k for k, each in enumerate(self._catalogues) if name != group and each.labels(group)
        ]
        if others:
            warnings.warn(
                f"{group} is taken as the number of a block or a side set. For the set of nodes "
                f"with that number, give {name!r}; for the other, give its name.",
                stacklevel=3,
            )
        return None if others else name

    def _dofs_of_nodes(self, space: Any, group: str) -> Iterator[Any]:
        topology, sources = self.mesh.topology, (Source.SPANNED, Source.HALVED)
        if not any(each.of_nodes(group, source) for each in self._catalogues for source in sources):
            raise InputError(
                f"The set {group!r} has no node of the body: it is empty, or holds only reference "
                "points or nodes of elements that are left out. Choose a group on the body."
            )
        layout = (space[0] if isinstance(space, tuple | list) else space).dofmap.dof_layout
        lie_between = self._is_refined or any(
            len(layout.entity_dofs(k, 0)) and not self._catalogues[k].of_nodes(group, Source.HALVED)
            for k in range(1, max(self._dimension, 2))
        )
        if self._catalogues[0].node_sets[group] and lie_between:
            warnings.warn(
                f"The set {group!r} has neighbouring nodes that span no facet of the boundary, and "
                "the unknowns between them are not among its own. If they should be, use a "
                "surface or an element set or, on a fixed mesh, complete elements of second order.",
                stacklevel=3,
            )
        for dimension, catalogue in enumerate(self._catalogues):
            if labels := catalogue.of_nodes(group, Source.SPANNED):
                entities = self._labelled(dimension, labels)
                yield fem.locate_dofs_topological(space, dimension, entities)
            if labels := catalogue.of_nodes(group, Source.HALVED):
                entities = self._labelled(dimension, labels)
                topology.create_connectivity(dimension, dimension - 1)
                topology.create_connectivity(dimension - 1, self._dimension)
                rim = dolfinx.mesh.compute_incident_entities(
                    topology, entities, dimension, dimension - 1
                )
                whole, outer = (
                    np.asarray(fem.locate_dofs_topological(space, *each))
                    for each in ((dimension, entities), (dimension - 1, rim))
                )
                yield whole[..., ~np.isin(np.atleast_2d(whole)[0], np.atleast_2d(outer)[0])]

    def by_region(self, values: Mapping[Key, float], default: float | None = None) -> fem.Function:
        """A function with one value a region. Where regions overlap, the later one counts."""
        function = ByRegion(fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[:] = np.nan if default is None else default
        for region, value in values.items():
            function.x.array[function.function_space.dofmap.list[self.cells(region), 0]] = value
        function.x.scatter_forward()
        if self.mesh.comm.allreduce(np.isnan(function.x.array).sum()):
            raise InputError(
                f"Some cells are in none of {list(values)}. Give each region a value, or a default."
            )
        return function

    def _required(self, dimension: int, groups: tuple[Key, ...]) -> list[int]:
        catalogue = self._catalogues[dimension]
        labels = [catalogue.labels(group) for group in groups]
        for group, selected in zip(groups, labels, strict=True):
            if not selected:
                role = "region" if dimension == self._dimension else "boundary"
                keys = catalogue.keys()
                remedy = (
                    f"Choose from {_some(keys, group)}"
                    if keys
                    else "Add physical groups (MSH 2.2 loses them under SaveAll)"
                )
                raise InputError(f"The mesh has no {role} {group!r}. {remedy}.")
        return sorted(set().union(*labels))

    def _entities(self, dimension: int, groups: tuple[Key, ...]) -> NDArray[np.int32]:
        if not groups:
            raise InputError("No region is given. Give one or more names or numbers.")
        return self._labelled(dimension, self._required(dimension, groups))

    def _labelled(self, dimension: int, labels: Iterable[int]) -> NDArray[np.int32]:
        tags = self._labels[dimension]
        if dimension not in self._places:
            self._places[dimension] = dict(partition(tags.values))
        places = self._places[dimension]
        return tags.indices[np.sort(joined(places[each] for each in labels if each in places))]

    def _measure(self, kind: str, dimension: int, groups: tuple[Key, ...]) -> ufl.Measure:
        part = tuple(self._required(dimension, groups)) or "everywhere"
        return ufl.Measure(kind, self.mesh, part, subdomain_data=self._labels.get(dimension))


def _some(keys: list[Key], meant: Key = "") -> str:
    """All, or of very many those that are most like the one that was `meant`."""
    if len(keys) <= _KEYS_SHOWN:
        return str(keys)
    names = [key for key in keys if isinstance(key, str)]
    shown = difflib.get_close_matches(str(meant), names, _KEYS_SHOWN // 4) or keys[:_KEYS_SHOWN]
    return f"{shown} and {len(keys) - len(shown):,} more, which `rislab mesh` lists"
