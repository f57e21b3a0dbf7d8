"""Fetching a model file that is named as ``hf://owner/name/file.sleepnet`` from a Hugging Face hub."""

import os
import re
from pathlib import Path

from sleepnet.core.errors import InputError
from sleepnet.io.cache import cache_folder

# A Path turns the two slashes into one, and on Windows into a backslash.
_PREFIX = re.compile(r"hf:[/\\]+", re.IGNORECASE)
_PLACE = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w.-]*))?/((?:\w[\w.+ -]*/)*\w[\w.+ -]*\.sleepnet)")


def is_on_hub(name: str | os.PathLike[str]) -> bool:
    """Whether a model's name begins with ``hf://``."""
    return _PREFIX.match(os.fspath(name)) is not None


def local_file(name: str | os.PathLike[str]) -> Path:
    """Return a model's file on this computer, downloading it first if its name begins with ``hf://``.

    Parameters
    ----------
    name : path
        ``hf://owner/name/file.sleepnet``, or ``hf://owner/name@revision/file.sleepnet`` to pin a version.
        Any other name is returned as it is.

    Returns
    -------
    Path
        A download is kept in the cache folder, and that copy is used when the hub cannot be reached.
    """
    if not is_on_hub(name):
        return Path(name)
    place = _PREFIX.sub("", os.fspath(name), count=1).replace("\\", "/")
    if (parts := _PLACE.fullmatch(place)) is None:
        raise InputError(f"hf://{place} names no model file. Write it as hf://owner/name/file.sleepnet.")
    from huggingface_hub import errors, hf_hub_download

    repository, revision, file = parts.groups()
    try:
        return Path(hf_hub_download(repository, file, revision=revision, cache_dir=cache_folder() / "hub"))
    except errors.RepositoryNotFoundError:
        cause = f"there is no repository {repository}, or it is private. Check the name, or set HF_TOKEN"
    except errors.RevisionNotFoundError:
        cause = f"{repository} has no revision {revision}. Check it, or leave it out"
    except errors.LocalEntryNotFoundError:
        cause = "the hub cannot be reached. Download the file on another computer, and give its path"
    except errors.EntryNotFoundError:
        cause = f"{repository} has no file {file}. Check the name"
    except Exception as error:  # the hub's HTTP library has errors of its own
        cause = f"{(str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip('.')}. Try again"
    raise InputError(f"hf://{place} cannot be fetched: {cause}.")
