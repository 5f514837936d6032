"""The files that `train` writes. They are JSON, so reading one can run no code."""

import json
from pathlib import Path
from typing import Any

from canopywatch.errors import InputError, redact
from canopywatch.io.text import read_text

_VERSION = 1


def model_path(location: str, key: str) -> Path:
    """Return the path of the model that the [detector] key `key` names."""
    if "://" in location:
        raise InputError(
            f"[detector] {key} = {redact(location)} is a URL. Keep the file beside the job, and "
            "give its path: the workers do not need it."
        )
    return Path(location)


def read_model(location: str, key: str) -> dict[str, Any]:
    path = model_path(location, key)
    if not path.exists():
        raise InputError(
            f"[detector] {key} names {path}, which does not exist. Check the path, or make the "
            "file with `canopywatch train JOB POINTS`."
        )
    try:
        model = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise damaged(location, key, error) from None
    if not isinstance(model, dict) or model.get("canopywatch") != key:
        raise damaged(location, key, "it holds something else")
    if (version := model.get("version")) != _VERSION:
        raise InputError(
            f"{location} has the format version {version}, and this release reads {_VERSION}. "
            "Upgrade canopywatch, or train again."
        )
    return model


def encode_model(key: str, content: dict[str, Any]) -> bytes:
    """Return the file that `read_model` reads for the [detector] key `key`."""
    text = json.dumps({"canopywatch": key, "version": _VERSION} | content, separators=(",", ":"))
    return f"{text}\n".encode()


def damaged(location: str, key: str, cause: object) -> InputError:
    return InputError(
        f"{location} is not a usable {key} file: {cause}. Make it with `canopywatch train`."
    )
