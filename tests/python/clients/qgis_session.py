"""What an analyst does in QGIS. It runs under the system's Python, and prints what it saw as JSON.

The arguments are the port of the server, and a file for the rendered map.
"""

import json
import os
import sys

os.environ["QT_QPA_PLATFORM"] = "offscreen"

from qgis.core import (
    QgsApplication,
    QgsDataSourceUri,
    QgsFeatureRequest,
    QgsFillSymbol,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsMarkerSymbol,
    QgsProviderRegistry,
    QgsRectangle,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QSize

WET_ZONES = (
    "(SELECT z.id, z.name, count(*) AS wells, z.geom FROM land.zones z "
    "JOIN water.wells w ON ST_Contains(z.geom, w.geom) WHERE NOT w.is_dry GROUP BY z.id)"
)
VIEWPORT = QgsRectangle(3, 42, 7.5, 44.5)


def address(port):
    uri = QgsDataSourceUri()
    uri.setConnection("127.0.0.1", port, "geofed", "postgres", "")
    return uri


def open_layer(port, schema, table, column="geom", key="", estimates=False):
    uri = address(port)
    uri.setDataSource(schema, table, column, "", key)
    uri.setUseEstimatedMetadata(estimates)
    layer = QgsVectorLayer(uri.uri(False), table, "postgres")
    assert layer.isValid(), table
    return layer


def features(layer, request):
    return sorted([*map(str, each.attributes()), each.geometry().asWkt(9)] for each in layer.getFeatures(request))


def describe(layer):
    return {
        "fields": [[f.name(), f.typeName(), f.length(), f.precision(), f.comment()] for f in layer.fields()],
        "key": layer.primaryKeyAttributes(),
        "type": QgsWkbTypes.displayString(layer.wkbType()),
        "crs": layer.crs().authid(),
        "comment": layer.dataComment(),
        "count": layer.featureCount(),
        "extent": layer.extent().toString(5),
        "viewport": features(layer, QgsFeatureRequest(VIEWPORT)),
    }


def render(layers, path):
    settings = QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(layers[0].crs())
    settings.setExtent(QgsRectangle(0, 40, 20, 48))
    settings.setOutputSize(QSize(500, 200))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    assert not job.errors()
    job.renderedImage().save(path)


def main(port, picture):
    connection = (
        QgsProviderRegistry.instance().providerMetadata("postgres").createConnection(address(port).uri(False), {})
    )
    listed = [
        [
            table.tableName(),
            table.geometryColumn(),
            table.primaryKeyColumns(),
            table.comment(),
            table.maxCoordinateDimensions(),
        ]
        for schema in ["land", "water"]
        for table in connection.tables(schema)
    ]
    zones, wells = open_layer(port, "land", "zones"), open_layer(port, "water", "wells")
    wet = open_layer(port, "", WET_ZONES, key="id")
    estimated = open_layer(port, "water", "wells", estimates=True)
    seen = {
        "schemas": sorted(connection.schemas()),
        "tables": sorted(listed),
        "layers": [describe(layer) for layer in [zones, wells, wet, open_layer(port, "water", "rivers", "route")]],
        "estimates": [round(estimated.featureCount(), -3), estimated.extent().toString(0)],
        "identified": features(
            zones, QgsFeatureRequest(QgsRectangle(5, 43, 5.01, 43.01)).setFlags(QgsFeatureRequest.ExactIntersect)
        ),
        "by id": features(zones, QgsFeatureRequest(7)),
        "values": sorted(map(str, zones.uniqueValues(zones.fields().indexOf("kind")))),
        "range": [wells.minimumValue(1), wells.maximumValue(1)],
        "filtered": features(
            wells, QgsFeatureRequest().setFilterExpression("depth > 89 AND yield IS NOT NULL AND NOT is_dry")
        ),
    }
    assert zones.setSubsetString("kind = 'park' AND hectares > 100")
    seen["subset"] = zones.featureCount()
    wet.renderer().setSymbol(QgsFillSymbol.createSimple({"color": "green"}))
    wells.renderer().setSymbol(QgsMarkerSymbol.createSimple({"color": "black", "size": "0.5", "outline_style": "no"}))
    render([wells, wet], picture)
    print(json.dumps(seen), flush=True)


if __name__ == "__main__":
    application = QgsApplication([], False)
    application.initQgis()
    main(*sys.argv[1:])
    os._exit(0)  # QGIS can crash while Python frees its objects.
