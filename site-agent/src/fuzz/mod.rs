//! Feeds arbitrary bytes to the readers and decoders. Each may refuse them, and none may panic.
//!
//! The targets in `fuzz/` call these under libFuzzer, and the tests on seeded damage to good inputs.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, StringArray};
use bytesize::ByteSize;
use futures::executor::block_on_stream;
use geofed_shared::function::Call;
use geofed_shared::geometry::{BOX, GEOGRAPHY, GEOMETRY, Shape, Space, Srid, codec, ewkb};
use geofed_shared::protocol::wire::Decoder;
use geofed_shared::protocol::{Description, Probes, Request, v1};
use geofed_shared::relation::Predicate;
use geofed_shared::serving::decode_text;
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;
use prost::Message;
use tokio::runtime::Runtime;

use crate::memory::Budget;
use crate::policy::Policy;
use crate::query::{Context, Plan};
use crate::source;

/// Small, so that a fuzzer notices an allocation that ignores it.
const LIMIT: usize = 1 << 20;

/// Its database is never contacted.
static NO_TABLES: LazyLock<Arc<Context>> = LazyLock::new(|| {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(async {
        let source = source::open("postgresql://nobody@localhost/none", &Default::default())
            .await
            .unwrap();
        Arc::new(Context::alone(
            source,
            Budget::new("fuzz", ByteSize::mib(64)),
        ))
    })
});

/// WKB in any of its forms. What is accepted must read back as itself.
pub fn wkb(bytes: &[u8]) {
    let mut normal = Vec::new();
    if ewkb::normalize(bytes, Srid::WGS84, &mut normal).is_err() {
        return;
    }
    let mut again = Vec::new();
    assert!(ewkb::normalize(&normal, Srid::UNKNOWN, &mut again).is_ok() && again == normal);
    black_box((ewkb::to_wkt(&normal).ok(), ewkb::to_geojson(&normal).ok()));
    for shape in [Space::Plane, Space::Sphere]
        .map(|space| Shape::read(&normal, space))
        .into_iter()
        .flatten()
    {
        black_box((
            shape.inner_box(),
            Predicate::BoxesIntersect.holds(&shape, &shape).ok(),
        ));
    }
}

/// WKT, GeoJSON or hexadecimal WKB.
pub fn shape_text(bytes: &[u8]) {
    let text: ArrayRef = Arc::new(StringArray::from_iter_values([String::from_utf8_lossy(
        bytes,
    )]));
    for name in ["st_geomfromewkt", "st_geomfromgeojson"] {
        let parser = Call::exact(name, &[Type::Text], Zone::utc());
        black_box(
            parser
                .and_then(|parser| parser.evaluate(std::slice::from_ref(&text), 1))
                .ok(),
        );
    }
}

/// The geometry of a GeoPackage or of SpatiaLite.
pub fn blob(bytes: &[u8]) {
    let mut shape = Vec::new();
    let Ok((wkb, srid)) = source::unpack_blob(bytes, Srid::WGS84) else {
        return;
    };
    let lines = ewkb::without_curves(&wkb).unwrap_or_default();
    for wkb in [&*wkb, &lines] {
        shape.clear();
        if ewkb::with_srid(wkb, srid, &mut shape).is_ok() {
            assert!(Shape::read(&shape, Space::Plane).is_ok());
        }
    }
}

/// The encoding of shapes and boxes on a slow link.
pub fn coordinates(bytes: &[u8]) {
    for data_type in [GEOMETRY, GEOGRAPHY, BOX] {
        black_box(codec::decode(bytes, &data_type, LIMIT).ok());
    }
}

/// A coordinator's message. One that needs no table is also checked and evaluated.
pub fn request(bytes: &[u8]) {
    let body = v1::SessionRequest::decode(bytes)
        .ok()
        .and_then(|message| message.body);
    if let Some(Ok(Request::Refine(mut refine))) =
        body.map(|body| Decoder::new(LIMIT).request(body))
        && matches!(refine.probes, Probes::Rows(_))
    {
        refine.joins.clear();
        if let Ok(plan) = Plan::new(Request::Refine(refine), &[]) {
            for error in block_on_stream(plan.run(&NO_TABLES, |_, _| async { Ok(()) }))
                .filter_map(Result::err)
            {
                assert!(!error.message.contains("panicked"));
            }
        }
    }
}

/// An agent's message.
pub fn response(bytes: &[u8]) {
    match v1::SessionResponse::decode(bytes)
        .ok()
        .and_then(|message| message.body)
    {
        Some(v1::session_response::Body::Rows(rows)) => drop(Decoder::new(LIMIT).rows(rows)),
        Some(v1::session_response::Body::Description(description)) => {
            drop(Description::try_from(description))
        }
        _ => {}
    }
}

/// A policy file, in any encoding.
pub fn policy(bytes: &[u8]) {
    black_box(
        decode_text(bytes)
            .and_then(|text| Policy::parse(&text))
            .ok(),
    );
}

#[cfg(test)]
mod tests;
