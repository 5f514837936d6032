"""A folder on disk or in object storage, whose files appear whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from canopywatch.errors import InputError
from canopywatch.io.logs import keep_secrets_out_of_logs


@dataclass(frozen=True)
class Folder:
    """An absolute path or an s3:// URL. It holds no connection, so it travels to workers."""

    url: str

    @classmethod
    def at(cls, location: str | Path) -> Folder:
        """Return the folder at a URL, or at a path that may be relative or start with ~."""
        url = str(location)
        return cls(url if "://" in url else str(Path(url).expanduser().absolute()))

    def __truediv__(self, name: str) -> Folder:
        return Folder(self.path(name))

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The fsspec file system that holds the folder."""
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        # Deleting would take these for a pattern, and reach other folders.
        if set(self.url) & set("*?["):
            raise InputError(f"Cannot use {self.url}: give a URL without *, ? and [.")
        keep_secrets_out_of_logs()
        try:
            # Other processes write here too, so a remembered listing would mislead.
            scheme = self.url.partition("://")[0]
            options = _s3_options() if scheme == "s3" else {}
            return fsspec.filesystem(scheme, use_listings_cache=False, **options)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot use {self.url}: {error}. Give a folder, or an s3:// URL with "
                "canopywatch's s3 extra installed."
            ) from error

    def path(self, name: str) -> str:
        return f"{self.url.rstrip('/')}/{name}"

    def exists(self, name: str) -> bool:
        return bool(self.fs.exists(self.path(name)))

    def names(self) -> list[str]:
        """Return the sorted names of the folder's entries, or none if there is no such folder."""
        try:
            entries = self.fs.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)

    def read(self, name: str) -> bytes:
        return bytes(self.fs.cat_file(self.path(name)))

    def write(self, name: str, content: bytes) -> None:
        if not self.is_local:
            self.fs.pipe_file(self.path(name), content)
            return
        with self._replacing(name) as partial:
            partial.write_bytes(content)

    def put(self, name: str, file: Path) -> None:
        """Move the local `file` into the folder, as `name`."""
        if not self.is_local:
            self.fs.put_file(str(file), self.path(name))
            file.unlink()
            return
        with self._replacing(name) as partial:
            shutil.move(file, partial)

    def copy(self, name: str, target: Folder, new_name: str) -> None:
        """Copy a file to another folder of the same output."""
        if not self.is_local:
            self.fs.cp_file(self.path(name), target.path(new_name))
            return
        with target._replacing(new_name) as partial:
            shutil.copyfile(self.path(name), partial)

    def move(self, name: str, target: Folder) -> None:
        """Move a file to another folder of the same output, replacing its namesake there."""
        if self.is_local:
            Path(target.url).mkdir(parents=True, exist_ok=True)
            Path(self.path(name)).replace(target.path(name))
        else:
            self.fs.cp_file(self.path(name), target.path(name))
            self.fs.rm_file(self.path(name))

    def remove(self, name: str) -> None:
        """Delete a file or a folder, if it is there."""
        path = self.path(name)
        with suppress(FileNotFoundError):
            if not self.is_local:
                self._remove_objects(path)
            elif Path(path).is_dir():
                shutil.rmtree(path)
            else:
                Path(path).unlink()

    def remove_partial_files(self) -> None:
        """Delete what killed writers left directly in the folder."""
        for name in self.names() if self.is_local else ():
            if name.startswith(".") and name.endswith(".partial"):
                self.remove(name)

    def _remove_objects(self, path: str) -> None:
        try:
            self.fs.rm(path, recursive=True)
        except FileNotFoundError:
            raise
        except OSError:
            # Deleting many objects at once needs a checksum header that some stores reject.
            for key in self.fs.find(path):
                self.fs.rm_file(key)

    @contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        """Yield a temporary path, whose file then takes the place of `name` in one step."""
        final = Path(self.path(name))
        final.parent.mkdir(parents=True, exist_ok=True)
        partial = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(final)
        finally:
            partial.unlink(missing_ok=True)


def s3_endpoint() -> str | None:
    """Return the URL of the S3 store that the environment names, for both input and output.

    boto3's variables come before GDAL's. None means Amazon, or the store of the AWS profile.
    """
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_S3_ENDPOINT")
    endpoint = next(filter(None, map(os.environ.get, names)), None)
    if endpoint is None or "://" in endpoint:
        return endpoint
    return f"{'https' if is_switched_on('AWS_HTTPS', default=True) else 'http'}://{endpoint}"


def is_switched_on(variable: str, *, default: bool) -> bool:
    """Read an environment variable as GDAL reads its switches."""
    value = os.environ.get(variable)
    return value.upper() in ("YES", "TRUE", "ON", "1") if value else default


def _s3_options() -> dict[str, Any]:
    """Return the arguments for s3fs. What the user has set in fsspec's configuration stays."""
    configured = fsspec.config.conf.get("s3", {})
    options: dict[str, Any] = {}
    if "endpoint_url" not in {*configured, *configured.get("client_kwargs", ())}:
        options["endpoint_url"] = s3_endpoint()
    # Since 1.36, botocore adds checksum headers to its requests, which many other stores reject.
    checksums = ("request_checksum_calculation", "response_checksum_validation")
    unset = {name: "when_required" for name in checksums if f"AWS_{name.upper()}" not in os.environ}
    options["config_kwargs"] = unset | configured.get("config_kwargs", {})
    return options
