"""What an HDF5 file keeps in other files: the targets of external links, and the sources of virtual datasets."""

import posixpath
from pathlib import Path
from typing import Any

from ...data.places import Place, Url
from ..remote import hdf5_source

MOST_LINKS = 16  # on the way to one object, as in HDF5 itself. More are a loop


class Links:
    """Of a local file, whose links HDF5 follows by itself."""

    def __init__(self, path: Place) -> None:
        self.path, self.file = path, self._open(path)

    def _open(self, place: Any) -> Any:
        import h5py

        return h5py.File(place, "r")

    def target(self, group: Any, name: str) -> Any:
        """None if the link leads nowhere."""
        return group.get(name)

    def home(self, item: Any) -> Place:
        """The file that holds this group or dataset."""
        return Path(item.file.filename)

    def address(self, item: Any, name: str) -> tuple[Place, str]:
        """A file and a path in it under which another library finds the item that we know by this name."""
        return self.path, name

    def check_sources(self, dataset: Any) -> None:
        """HDF5 fills in for a virtual dataset's absent source, in silence."""
        folder = Path(dataset.file.filename).parent
        for name in (source.file_name for source in (dataset.virtual_sources() if dataset.is_virtual else ())):
            places = folder / name, Path(name), folder / Path(name).name
            if name != "." and "%" not in name and not any(place.exists() for place in places):
                raise ValueError(f"{dataset.name} takes its values from {name}, which does not exist")

    def check_self_contained(self) -> None:
        """For a file that another library reads, and whose links that library would follow."""


class RemoteLinks(Links):
    """Of a file at a URL. h5py reads that through a file object, and opens the same object for any other file's name.

    So external links are followed here, to the files beside it, and what cannot be followed is refused.
    """

    def __init__(self, url: Url) -> None:
        self.files: dict[str, tuple[Url, Any]] = {}
        super().__init__(url)

    def _open(self, place: Any) -> Any:
        if place.key not in self.files:
            self.files[place.key] = place, super()._open(hdf5_source(place))
        return self.files[place.key][1]

    def home(self, item: Any) -> Url:
        return next(url for url, file in self.files.values() if file.id.fileno == item.id.fileno)

    def address(self, item: Any, name: str) -> tuple[Place, str]:
        home = self.home(item)
        return home, name if home == self.path else item.name.lstrip("/")

    def _linked_file(self, group: Any, filename: str) -> Any:
        """HDF5 looks from the linking file's folder, for the name as it stands and then for its last part."""
        filename = filename.replace("\\", "/")
        for name in dict.fromkeys((filename, posixpath.basename(filename))):
            url = self.home(group).parent
            for part in posixpath.normpath(name).split("/"):
                url = url.parent if part == ".." else url / part
            if not posixpath.isabs(name) and url.is_file():
                return self._open(url)
        return None

    def target(self, group: Any, name: str, links: int = 0) -> Any:
        import h5py

        item = group.file if name.startswith("/") else group
        for part in (part for part in name.split("/") if part not in ("", ".")):
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) and links < MOST_LINKS else None
            if isinstance(link, h5py.ExternalLink):
                file = self._linked_file(item, link.filename)
                item = None if file is None else self.target(file, link.path, links + 1)
            elif isinstance(link, h5py.SoftLink):
                item = self.target(item, link.path, links + 1)
            else:
                item = None if link is None else item[part]
        return item

    def _refuse(self, what: str, filename: str) -> None:
        raise ValueError(f"{what} takes its values from {filename}, which is not followed at a URL; download both")

    def check_sources(self, dataset: Any) -> None:
        names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
        for name in (*names, *(name for name, _, _ in dataset.external or ())):
            if name != ".":
                self._refuse(dataset.name, name)

    def check_self_contained(self) -> None:
        import h5py

        def external(name: str, link: Any) -> tuple[str, str] | None:
            return (name, link.filename) if isinstance(link, h5py.ExternalLink) else None

        if found := self.file.visititems_links(external):
            self._refuse(*found)
        names: list[str] = []
        self.file.visit(names.append)
        for item in (self.file[name] for name in names):
            if isinstance(item, h5py.Dataset):
                self.check_sources(item)
