"""Queries, as a thin layer over ADBC's driver for Flight SQL."""

import os
import re
import weakref
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import adbc_driver_flightsql.dbapi as flight_sql
from adbc_driver_flightsql import DatabaseOptions

from geofed import _coordinator, _to_arrow
from geofed._coordinator import StrPath
from geofed._result import Result

T = TypeVar("T")

SCHEMES = {"http": "grpc", "https": "grpc+tls"}

# What the driver puts before and after the coordinator's message.
DRIVER_DETAILS = re.compile(r"\A\w+: \[FlightSQL\] | \(\w+; [^()]*\)(\. Vendor code: \d+)?\Z")

# The largest shape that a site can send, with room for the rest of its row.
MESSAGE_BYTES = 512 << 20


def connect(
    url: str | None = None,
    *,
    sites: Mapping[str, StrPath] | None = None,
    config: StrPath | None = None,
    token: str | None = None,
    tls_ca: StrPath | None = None,
) -> "Connection":
    """Joins the coordinator at `url`, or starts a private one over `sites` or over those of a `config` file.

    Args:
        url: Such as `https://geofed.example.org:7470`. With no argument at all, it is the variable GEOFED_SERVER.
        sites: For each site's name, the URL of an agent or a database, or the path of a file or a folder.
        config: A coordinator's config file, which can also give the sites' tokens, views and limits.
        token: Your token at `url`. The default is the variable GEOFED_TOKEN.
        tls_ca: The certificates to trust at `url`, if not the system's.
    """
    if url is None and sites is None and config is None:
        url = os.environ.get("GEOFED_SERVER")
    if sum(way is not None for way in (url, sites, config)) != 1:
        raise TypeError("give one of url, sites and config")
    if not isinstance(url, str | None) or not isinstance(sites, Mapping | None):
        raise TypeError("give sites as in connect(sites={'city': 'parcels.gpkg'})")
    if url is None and (token or tls_ca):
        raise TypeError("token and tls_ca go with url; a site's credentials go into a config file")
    with ExitStack() as cleanup:
        if url is None:
            url, token = _coordinator.start(sites or {}, config, cleanup)
        scheme, separator, address = url.partition("://")
        if not separator or scheme not in [*SCHEMES, *SCHEMES.values()]:
            raise ValueError("a coordinator's URL begins with http:// or https://; give a database or a file in sites")
        if tls_ca and scheme in ("http", "grpc"):
            raise ValueError("tls_ca needs a URL that begins with https://")
        options = {
            DatabaseOptions.WITH_MAX_MSG_SIZE.value: str(MESSAGE_BYTES),
            DatabaseOptions.RPC_CALL_HEADER_PREFIX.value + "geofed-keep-srids": "true",
        }
        if token := token or os.environ.get("GEOFED_TOKEN"):
            options[DatabaseOptions.AUTHORIZATION_HEADER.value] = f"Bearer {token.strip()}"
        if tls_ca:
            options[DatabaseOptions.TLS_ROOT_CERTS.value] = Path(tls_ca).read_text()
        address = f"{SCHEMES.get(scheme, scheme)}://{address.rstrip('/')}"
        adbc = cleanup.enter_context(flight_sql.connect(address, db_kwargs=options, autocommit=True))
        connection = Connection(adbc, cleanup.pop_all())
    try:
        # The driver connects lazily, and a wrong address or token should show here.
        connection.sql("SELECT 1")
    except BaseException:
        connection.close()
        raise
    return connection


class Connection:
    """A session at a coordinator. Use it from one thread at a time.

    Attributes:
        adbc: The driver's own connection, whose cursors can stream an answer that is larger than memory.
    """

    def __init__(self, adbc: flight_sql.Connection, cleanup: ExitStack) -> None:
        self.adbc = adbc
        self._close = weakref.finalize(self, cleanup.close)

    def sql(self, text: str, params: Iterable[Any] | None = None) -> Result:
        """Runs a query, and fetches its whole answer. Ctrl-C cancels it.

        `params` are the values of `$1`, `$2` and so on. They may be Shapely's geometries.
        """
        bound = None if params is None else _to_arrow.parameters(params)
        return Result(self._interruptibly(lambda cursor: cursor.execute(text, bound).fetch_arrow_table()))

    def register(self, name: str, frame: _to_arrow.Frame) -> None:
        """Copies a frame to the coordinator, as a table of this connection. It replaces one of that name.

        An index becomes a column if it has a name.
        """
        rows = _to_arrow.rows(frame)
        self._interruptibly(lambda cursor: cursor.adbc_ingest(name, rows, mode="replace", temporary=True))

    def _interruptibly(self, work: Callable[[flight_sql.Cursor], T]) -> T:
        """On the main thread, the driver would turn Ctrl-C into an error that a loop over queries could swallow."""
        if not self._close.alive:
            raise ValueError("the connection is closed")
        with self.adbc.cursor() as cursor, ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(work, cursor)
            try:
                return outcome.result()
            except flight_sql.Error as error:
                error.args = (DRIVER_DETAILS.sub("", str(error)),)
                raise
            finally:
                # A cancel is lost if it comes between two of the driver's calls.
                while not outcome.done():
                    with suppress(flight_sql.Error):
                        cursor.adbc_cancel()
                    wait([outcome], timeout=0.1)

    def close(self) -> None:
        """Drops the registered tables, and ends a private coordinator."""
        self._close()

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
