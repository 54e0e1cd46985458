"""What commands share: their output, and options that mean the same everywhere."""

import argparse
import json
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Output:
    """What a command prints: `text`, or with --json `data`."""

    text: str
    data: dict[str, Any]
    status: int = 0


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="seed of all randomness (default 0)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def add_storage_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-options",
        type=_json_object,
        metavar="JSON",
        help="fsspec options for URLs, as a JSON object",
    )


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):  # the text may hold a secret, so it is not repeated
        raise argparse.ArgumentTypeError("expected a JSON object")
    return value
