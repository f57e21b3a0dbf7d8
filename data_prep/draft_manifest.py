"""The same as `sleepnet manifest`, for scripts that call this file."""

import sys

from sleepnet.cli.main import main as sleepnet


def main(words: list[str] | None = None) -> int:
    return sleepnet(["manifest", *(sys.argv[1:] if words is None else words)])


if __name__ == "__main__":
    raise SystemExit(main())
