"""The user's cache folder."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """``SLEEPNET_CACHE`` if it is set, else the system's usual place. It may not exist yet."""
    if folder := os.environ.get("SLEEPNET_CACHE"):
        return Path(folder)
    import platformdirs

    return platformdirs.user_cache_path("sleepnet", appauthor=False)
