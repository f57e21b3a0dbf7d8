"""Format versions of what sleepnet stores."""

from pathlib import Path

from sleepnet.core.errors import InputError


def check_version(path: Path, what: str, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is not a sleepnet {what}: it states no format version. Check the path.")
    if found > newest:
        raise InputError(
            f"{path} is a {what} of format version {found}, and this sleepnet reads up to version {newest}. "
            "Upgrade sleepnet to open it."
        )
