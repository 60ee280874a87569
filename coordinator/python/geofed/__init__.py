"""One PostGIS query across spatial databases and files that stay where they are.

with geofed.connect(sites={"city": "parcels.gpkg", "mine": "wells.csv"}) as db:
    frame = db.sql("SELECT * FROM city.parcels WHERE area > $1", [500]).to_geopandas()
"""

import pkgutil

from adbc_driver_manager import Error

from geofed._connection import Connection, connect
from geofed._result import Result

__all__ = ["Connection", "Error", "Result", "connect"]

# The stubs that users generate from the protos are the package `geofed.v1`, which this one must not hide.
__path__ = pkgutil.extend_path(__path__, __name__)
