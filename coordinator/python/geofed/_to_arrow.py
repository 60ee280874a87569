"""Turns a user's parameters and frames into the Arrow data that a coordinator takes."""

import uuid
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import geopandas
import pandas
import pyarrow as pa
import shapely

SHAPES = {"ARROW:extension:name": "geoarrow.wkb"}

Frame: TypeAlias = geopandas.GeoDataFrame | geopandas.GeoSeries | pandas.DataFrame | pa.Table


def parameters(values: Iterable[Any]) -> pa.RecordBatch | None:
    if isinstance(values, str | bytes | Mapping):
        raise TypeError("params is a list, with one value for each of $1, $2 and so on")
    fields, columns = [], []
    for number, value in enumerate(values, 1):
        metadata = SHAPES if isinstance(value, shapely.Geometry) else None
        columns.append(pa.array([_plain(value)]))
        fields.append(pa.field(f"${number}", columns[-1].type, metadata=metadata))
    return pa.record_batch(columns, schema=pa.schema(fields)) if fields else None


def _plain(value: Any) -> Any:
    if isinstance(value, shapely.Geometry):
        return shapely.to_wkb(value, include_srid=True)
    if isinstance(value, pandas.Series | pandas.Index):
        return [_plain(item) for item in value]
    if value is pandas.NA or value is pandas.NaT:
        return None
    return str(value) if isinstance(value, uuid.UUID) else value


def rows(frame: Frame) -> pa.RecordBatchReader:
    if isinstance(frame, pandas.Series):
        frame = frame.to_frame(frame.name or "geometry")
    table = _from_pandas(frame) if isinstance(frame, pandas.DataFrame) else pa.table(frame)
    # Without a batch, the driver would send nothing at all.
    batches = table.to_batches() or [pa.RecordBatch.from_pylist([], table.schema)]
    return pa.RecordBatchReader.from_batches(table.schema, batches)


def _from_pandas(frame: pandas.DataFrame) -> pa.Table:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named).reset_index(drop=True)
    for name, column in frame.items():
        if column.dtype == "geometry":
            # The coordinator knows a CRS by its code, which a PROJ string or a .prj file may not spell out.
            code = column.crs and column.crs.to_authority()
            frame[name] = column.set_crs(code, allow_override=True) if code else column
        elif any(isinstance(value, uuid.UUID | pandas.Period | pandas.Interval) for value in column.dropna()[:1]):
            # Arrow would send the bytes or numbers that stand for these.
            frame[name] = column.astype(object).map(str, na_action="ignore")
    has_shapes = (frame.dtypes == "geometry").any()
    return pa.table(geopandas.GeoDataFrame(frame).to_arrow() if has_shapes else frame)
