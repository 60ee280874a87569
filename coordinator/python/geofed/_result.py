"""A query's answer, in the forms that analysts work with."""

import geopandas
import pandas
import pyarrow as pa
import pyproj
import shapely


class Result:
    """All the rows of an answer."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def to_arrow(self) -> pa.Table:
        """Shapes are WKB, marked for GeoArrow. If a column has no fixed SRID, each is EWKB and carries its own."""
        return self._table

    def to_pandas(self) -> pandas.DataFrame:
        """Shapes are bytes, as in `to_arrow`. A second column called `name` becomes `name_2`."""
        table = self._with_unique_names()
        return _with_exact_integers(table.to_pandas(), table)

    def to_geopandas(self, geometry: str | None = None) -> geopandas.GeoDataFrame:
        """Each column of shapes has its CRS. The first is the active one, unless `geometry` names another."""
        table = self._with_unique_names()
        frame = _with_exact_integers(geopandas.GeoDataFrame.from_arrow(table, geometry=geometry), table)
        for name in frame.select_dtypes("geometry"):
            srids = set() if frame[name].crs else set(shapely.get_srid(frame[name].dropna().array).tolist())
            if len(srids) > 1:
                raise ValueError(f"column {name} mixes the SRIDs {sorted(srids)}: use ST_Transform or ST_SetSRID")
            if srids - {0}:
                frame[name] = frame[name].set_crs(_crs(srids.pop()))
        return frame

    def _with_unique_names(self) -> pa.Table:
        given, names = self._table.column_names, list[str]()
        for name in given:
            unique, number = name, 1
            while unique in names or (number > 1 and unique in given):
                number += 1
                unique = f"{name}_{number}"
            names.append(unique)
        fields = [field.with_name(name) for field, name in zip(self._table.schema, names, strict=True)]
        return pa.table(self._table.columns, schema=pa.schema(fields))

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"<geofed.Result of {len(self)} rows: {', '.join(self._table.column_names)}>"


def _with_exact_integers(frame: pandas.DataFrame, table: pa.Table) -> pandas.DataFrame:
    """pandas makes floats of integers among which is a NULL, and so rounds the large ones."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            frame[name] = column.to_pandas(types_mapper=lambda _: pandas.Int64Dtype())
    return frame


def _crs(srid: int) -> pyproj.CRS:
    """As in PostGIS, an SRID is a code of EPSG's or else of Esri's."""
    try:
        return pyproj.CRS.from_authority("EPSG", srid)
    except pyproj.exceptions.CRSError:
        return pyproj.CRS.from_authority("ESRI", srid)
