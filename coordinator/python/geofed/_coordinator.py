"""A coordinator that serves one connection, and ends with it."""

import importlib.metadata
import json
import os
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress

from adbc_driver_manager import AdbcStatusCode, OperationalError

StrPath = str | os.PathLike[str]


def start(sites: Mapping[str, StrPath], config: StrPath | None, cleanup: ExitStack) -> tuple[str, str]:
    """Gives its URL, and the token without which the machine's other users could query it."""
    token = secrets.token_hex(24)
    user = os.environ.get("USER") or "analyst"
    environment = {"GEOFED_LOG": "off", **os.environ, "GEOFED_TOKENS": f"{user}:{token}"}
    if config is None:
        # A URL may hold a password, so it goes neither onto the command line nor onto the disk.
        file = cleanup.enter_context(tempfile.NamedTemporaryFile("w", suffix=".toml", encoding="utf-8"))  # noqa: SIM115
        print("version = 1", file=file, flush=True)
        for number, (name, url) in enumerate(sites.items()):
            variable = f"GEOFED_SITE_{number}"
            environment[variable] = os.path.expanduser(url)
            print(f'sites.{json.dumps(name, ensure_ascii=False)}.url_env = "{variable}"', file=file, flush=True)
        config = file.name
    log = cleanup.enter_context(tempfile.TemporaryFile("w+", encoding="utf-8"))  # noqa: SIM115
    process = cleanup.enter_context(
        subprocess.Popen(
            [_program(), "serve", "--config", config, "--listen=127.0.0.1:0", "--until-stdin-closes"],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            # There it does not get the Ctrl-C that is meant for a query.
            start_new_session=True,
        )
    )
    cleanup.callback(process.kill)
    assert process.stdout
    if url := process.stdout.readline().removeprefix("listening on ").strip():
        return url, token
    log.seek(0)
    cause = log.read().strip().removeprefix("error: ") or f"it ended with the status {process.wait()}"
    raise OperationalError(f"the coordinator did not start: {cause}", status_code=AdbcStatusCode.IO)


def _program() -> str:
    """The wheel's own, also in a virtual environment that is not activated."""
    with suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("geofed") or []:
            if file.name == "geofed":
                return str(file.locate())
    if program := shutil.which("geofed"):
        return program
    raise FileNotFoundError("the program geofed is not on the PATH: install the wheel")
