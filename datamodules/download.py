"""Downloads that retry, time out, are verified, and land whole or not at all."""

import hashlib
import io
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import requests

from nsplightning.datamodules.readers.limits import MAX_FILE_BYTES
from nsplightning.errors import InputError
from nsplightning.files import atomic_write, write_text
from nsplightning.numerics.progress import progress_bar

LOCAL = "its file or folder"
ATTEMPTS = 4
FIRST_PAUSE_SECONDS = 1.0
LONGEST_PAUSE_SECONDS = 60.0
SILENCE_SECONDS = 30.0
DEADLINE_SECONDS = 3600.0
RETRIED_STATUSES = {202, 408, 429, 500, 502, 503, 504}  # Socrata answers 202 while it prepares a result.


def cached(path: Path, download: Callable[[], bytes]) -> Path:
    """`path`, downloaded anew unless it still has the checksum that it landed with."""
    checksum = path.with_name(f".{path.name}.sha256")
    try:
        if (
            path.is_file()
            and checksum.is_file()
            and checksum.read_bytes() == _sha256(path.read_bytes()).encode()
        ):
            return path
        data = download()
        with atomic_write(path) as file:
            file.write(data)
        write_text(checksum, _sha256(data))
    except OSError as error:
        raise InputError(
            f"Cannot cache {path}: {error.strerror}. Set NSP_CACHE to a folder with room."
        ) from None
    return path


def fetch(
    url: str,
    verify: Callable[[bytes], object],
    query: Mapping[str, str | int] | None = None,
    local: str = LOCAL,
) -> bytes:
    """The body at `url`. `verify` raises ValueError if it is not what was asked for.

    Args:
        local: What a user can pass in place of the download.
    """
    for attempt in range(ATTEMPTS):
        pause = FIRST_PAUSE_SECONDS * 2**attempt
        try:
            with requests.get(url, params=query, stream=True, timeout=SILENCE_SECONDS) as response:
                if response.status_code == 200:
                    data = _read_body(response, url.rpartition("/")[2])
                    verify(data)
                    return data
                cause = f"the server answered {response.status_code} {response.reason}"
                if response.status_code not in RETRIED_STATUSES:
                    break
                asked = response.headers.get("Retry-After", "")
                pause = float(asked) if asked.isdecimal() else pause
        except requests.Timeout:
            cause = f"no answer came in {SILENCE_SECONDS:g} seconds"
        except requests.RequestException as error:
            cause = f"the connection failed ({type(error).__name__})"
        except ValueError as error:
            cause = str(error)
        if attempt + 1 < ATTEMPTS:
            time.sleep(min(pause, LONGEST_PAUSE_SECONDS))
    raise download_error(url, cause, local)


def download_error(url: str, cause: str, local: str = LOCAL) -> InputError:
    return InputError(
        f"Could not download {url}: {cause}. Try again later, or get the data yourself and pass "
        f"{local}: make train EXP=... DATA=path (or --data.path=path)."
    )


def _read_body(response: requests.Response, name: str) -> bytes:
    length = response.headers.get("Content-Length", "")
    total = int(length) if length.isdecimal() and "Content-Encoding" not in response.headers else None
    body, deadline = io.BytesIO(), time.monotonic() + DEADLINE_SECONDS
    with progress_bar(f"Downloading {name}", total, unit="B", unit_scale=True, delay=0) as progress:
        for chunk in response.iter_content(1 << 16):
            progress.update(body.write(chunk))
            if body.tell() > MAX_FILE_BYTES or time.monotonic() > deadline:
                raise ValueError("the answer does not end")
    return body.getvalue()


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
