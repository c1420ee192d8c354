"""Opening the JSON record of a study or a sweep."""

import csv
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpuvem._errors import GpuvemError


@contextmanager
def opened_record(path: Path, format_name: str, newest_version: int, kind: str) -> Iterator[dict[str, Any]]:
    """The record, with its format checked. What fails inside, while it is taken apart, is reported as damage."""
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != format_name:
            raise ValueError("its format is another")
        if record["version"] > newest_version:
            raise GpuvemError(f"{path} has format version {record['version']}, which needs a newer gpuvem")
        yield record
    except OSError as error:
        raise GpuvemError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
        raise GpuvemError(f"{path} is damaged, or is not a gpuvem {kind}: {error}") from error
