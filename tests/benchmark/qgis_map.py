"""Has QGIS draw a map. It runs under the system's Python, which has QGIS's modules.

`state PORT DATABASE SCHEMA` opens the counties, draws Texas, and prints the times as JSON.
`rivers PORT FILE` draws the README's picture.
"""

import hashlib
import json
import os
import sys
import time

os.environ["QT_QPA_PLATFORM"] = "offscreen"

from qgis.core import (
    QgsApplication,
    QgsClassificationQuantile,
    QgsCoordinateReferenceSystem,
    QgsDataSourceUri,
    QgsFillSymbol,
    QgsGradientColorRamp,
    QgsGraduatedSymbolRenderer,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtGui import QColor, QImage

TEXAS = QgsRectangle(-106.7, 25.8, -93.5, 36.6)
RIVER_LENGTHS = """(
    SELECT c.id, c.geom, coalesce(sum(ST_Length(ST_Intersection(c.geom, r.geom)::geography)), 0) / 1000 AS km
    FROM census.counties c LEFT JOIN hydro.rivers r ON ST_Intersects(c.geom, r.geom)
    WHERE c.state NOT IN ('AK', 'HI', 'PR') GROUP BY c.id
)"""


def open_layer(port: str, database: str, schema: str, table: str) -> QgsVectorLayer:
    uri = QgsDataSourceUri()
    uri.setConnection("127.0.0.1", port, database, "reader", "")
    uri.setDataSource(schema, table, "geom", "", "id")
    layer = QgsVectorLayer(uri.uri(False), "counties", "postgres")
    if not layer.isValid():
        raise SystemExit(f"QGIS cannot open {table}")
    layer.renderer().setSymbol(QgsFillSymbol.createSimple({"style": "no"}))
    return layer


def draw(layer: QgsVectorLayer, crs: str, extent: QgsRectangle, size: QSize) -> QImage:
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(QgsCoordinateReferenceSystem(crs))
    settings.setExtent(extent)
    settings.setOutputSize(size)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    if job.errors():
        raise SystemExit(job.errors()[0].message)
    return job.renderedImage()


def state(port: str, database: str, schema: str) -> None:
    began = time.perf_counter()
    layer = open_layer(port, database, schema, "counties")
    layer.extent()
    layer.featureCount()
    opened = time.perf_counter()
    image = draw(layer, "EPSG:4326", TEXAS, QSize(1200, 1000))
    drawn = time.perf_counter()
    # Where two outlines overlap, the order of the rows changes a pixel's shade. So only the inked pixels count.
    inked = image.createMaskFromColor(QColor("white").rgb()).convertToFormat(QImage.Format_Grayscale8)
    picture = hashlib.sha256(inked.constBits().asstring(inked.byteCount())).hexdigest()
    print(json.dumps({"opening": opened - began, "drawing": drawn - opened, "picture": picture}), flush=True)


def rivers(port: str, file: str) -> None:
    layer = open_layer(port, "geofed", "", RIVER_LENGTHS)
    shading = QgsGraduatedSymbolRenderer("km")
    shading.setSourceSymbol(QgsFillSymbol.createSimple({"outline_color": "white", "outline_width": "0.05"}))
    shading.setSourceColorRamp(QgsGradientColorRamp(QColor("#e3edf6"), QColor("#08407f")))
    shading.setClassificationMethod(QgsClassificationQuantile())
    shading.updateClasses(layer, 9)
    layer.setRenderer(shading)
    image = draw(layer, "EPSG:5070", QgsRectangle(-2.4e6, 0.22e6, 2.3e6, 3.22e6), QSize(900, 575))
    image.convertToFormat(QImage.Format_RGB888).save(file)


if __name__ == "__main__":
    application = QgsApplication([], False)
    application.initQgis()
    state(*sys.argv[2:]) if sys.argv[1] == "state" else rivers(*sys.argv[2:])
    os._exit(0)  # QGIS can crash while Python frees its objects.
