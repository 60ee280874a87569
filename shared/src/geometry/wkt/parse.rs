//! A parser of WKT and EWKT whose errors show the place.

use crate::geometry::Srid;
use crate::geometry::ewkb::walk::{MAX_DEPTH, too_deep};
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::{Error, Result};

const UNSUPPORTED: [&str; 8] = [
    "CIRCULARSTRING",
    "COMPOUNDCURVE",
    "CURVEPOLYGON",
    "MULTICURVE",
    "MULTISURFACE",
    "POLYHEDRALSURFACE",
    "TIN",
    "TRIANGLE",
];

pub(crate) fn parse(text: &str, default: Srid) -> Result<Geometry> {
    let mut parser = Parser {
        rest: text,
        axes: None,
    };
    let srid = if parser.eat("SRID") {
        parser.srid()?
    } else {
        default
    };
    let root = parser.tagged(0)?;
    if !parser.rest.trim().is_empty() {
        return Err(parser.expected("the end"));
    }
    Ok(Geometry {
        root,
        axes: parser.axes.unwrap_or(Axes::XY),
        srid,
    })
}

struct Parser<'a> {
    rest: &'a str,
    /// Set by the first tag or vertex that shows them.
    axes: Option<Axes>,
}

impl Parser<'_> {
    fn eat(&mut self, token: &str) -> bool {
        let split = self.rest.trim_start().split_at_checked(token.len());
        let found = split.filter(|(head, _)| head.eq_ignore_ascii_case(token));
        self.rest = found.map_or(self.rest, |(_, rest)| rest);
        found.is_some()
    }

    fn require(&mut self, token: &str) -> Result<()> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.expected(&format!("\"{token}\"")))
        }
    }

    fn expected(&self, what: &str) -> Error {
        let place: String = self.rest.trim().chars().take(20).collect();
        Error::invalid(match place.as_str() {
            "" => format!("bad WKT: expected {what} at the end"),
            _ => format!("bad WKT: expected {what} at {place:?}"),
        })
    }

    fn number(&mut self) -> Option<f64> {
        let text = self.rest.trim_start();
        let end = text.find(|c| !matches!(c, '0'..='9' | '+' | '-' | '.' | 'e' | 'E'));
        let (digits, rest) = text.split_at(end.unwrap_or(text.len()));
        let number = digits
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())?;
        self.rest = rest;
        Some(number)
    }

    fn srid(&mut self) -> Result<Srid> {
        self.require("=")?;
        let whole = |code: &f64| code.fract() == 0.0 && *code <= f64::from(i32::MAX);
        let code = self
            .number()
            .filter(whole)
            .ok_or_else(|| self.expected("an SRID"))?;
        self.require(";")?;
        Ok(Srid(code as u32))
    }

    fn tagged(&mut self, depth: usize) -> Result<Part> {
        if depth >= MAX_DEPTH {
            return Err(too_deep());
        }
        let Some(kind) = Kind::ALL.into_iter().find(|kind| self.eat(kind.name())) else {
            return Err(match UNSUPPORTED.into_iter().find(|name| self.eat(name)) {
                Some(name) => {
                    Error::unsupported(format!("curves and surfaces are not supported ({name})"))
                }
                None => self.expected("a geometry type"),
            });
        };
        let axes = Axes {
            z: self.eat("Z"),
            m: self.eat("M"),
        };
        if axes != Axes::XY && *self.axes.get_or_insert(axes) != axes {
            return Err(self.expected("the same dimensions throughout"));
        }
        self.content(kind, depth)
    }

    fn content(&mut self, kind: Kind, depth: usize) -> Result<Part> {
        if self.eat("EMPTY") {
            return Ok(Part::empty(kind));
        }
        Ok(match kind {
            Kind::Point => {
                self.require("(")?;
                let vertex = self.vertex()?;
                self.require(")")?;
                Part::Point(Some(vertex))
            }
            Kind::Line => match self.list(Self::vertex)? {
                line if line.len() >= 2 => Part::Line(line),
                _ => return Err(Error::invalid("bad WKT: a line needs at least two points")),
            },
            Kind::Polygon => Part::Polygon(self.list(Self::ring)?),
            _ => Part::Many(kind, self.list(|this| this.member(kind, depth + 1))?),
        })
    }

    fn member(&mut self, of: Kind, depth: usize) -> Result<Part> {
        let bare = !self.rest.trim_start().starts_with(['(', 'E', 'e']);
        match of.member() {
            Some(Kind::Point) if bare => Ok(Part::Point(Some(self.vertex()?))),
            Some(kind) => self.content(kind, depth),
            None => self.tagged(depth),
        }
    }

    fn ring(&mut self) -> Result<Vec<Vertex>> {
        match self.list(Self::vertex)? {
            ring if ring.len() >= 4 && ring[0].xy == ring[ring.len() - 1].xy => Ok(ring),
            _ => Err(Error::invalid(
                "bad WKT: a ring needs at least four points, and must end where it starts",
            )),
        }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.require("(")?;
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        self.require(")")?;
        Ok(items)
    }

    fn vertex(&mut self) -> Result<Vertex> {
        let ordinates = [(); 4].map(|()| self.number());
        let count = ordinates.iter().flatten().count();
        let axes = *self.axes.get_or_insert(Axes {
            z: count > 2,
            m: count > 3,
        });
        if count != axes.count() {
            return Err(self.expected(&format!("a point of {} numbers", axes.count())));
        }
        Ok(Vertex::from_ordinates(
            ordinates.into_iter().flatten(),
            axes,
        ))
    }
}
