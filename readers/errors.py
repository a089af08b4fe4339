"""Errors that name the file, whichever library was reading it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polyrate.schemas.errors import InputError

EXTRAS = ("h5py", "matio", "nptdms", "obspy", "pyuff")


@contextmanager
def guarded(path: Path) -> Iterator[None]:
    """Turn whatever a format's library makes of a damaged file into an error that names it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in EXTRAS:
            raise
        raise InputError(
            f"{path}: this format needs {error.name}. Install polyrate with its `formats` extra: "
            'pip install "polyrate[formats]".'
        ) from None
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, 22):
            raise  # the disk or the network failed, which may pass; 22 is a seek to nowhere
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: cannot read it, as it seems damaged: {detail}") from error
