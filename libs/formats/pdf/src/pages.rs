//! The pages, and where on one a stamp goes once it is cropped and rotated (ISO 32000-1, 7.7.3).

use std::collections::HashSet;

use crate::Position;
use crate::document::Document;
use crate::error::{Result, damaged, wrong};
use crate::object::{Dictionary, Id, Object};

/// In points: from the page's edges, and between stamps.
const MARGIN: f64 = 24.0;
const GAP: f64 = 6.0;
/// Places tried at a corner, along each edge.
const STEPS: usize = 20;
/// What readers assume of a page with no size.
const LETTER: Rectangle = [0.0, 0.0, 612.0, 792.0];

/// Left, bottom, right, top.
pub(crate) type Rectangle = [f64; 4];

pub(crate) struct Page {
    pub(crate) id: Id,
    /// If its annotations are an object of their own.
    pub(crate) annotations: Option<Id>,
    /// Clockwise, in quarters.
    pub(crate) turns: u8,
    visible: Rectangle,
    /// Points to each of the page's units.
    pub(crate) unit: f64,
}

#[derive(Clone, Copy, Default)]
struct Inherited {
    media: Option<Rectangle>,
    crop: Option<Rectangle>,
    turns: u8,
}

/// In order. There is at least one.
pub(crate) fn read(document: &Document<'_>, catalog: &Dictionary) -> Result<Vec<Page>> {
    let mut waiting = vec![(catalog.get("Pages").id(), Inherited::default())];
    let (mut pages, mut seen) = (Vec::new(), HashSet::new());
    while let Some((id, above)) = waiting.pop() {
        let id = id
            .filter(|&id| seen.insert(id))
            .ok_or_else(|| damaged("its page tree is malformed, or holds a page twice"))?;
        let node = document
            .resolve(&id.into())?
            .into_dictionary()
            .ok_or_else(|| damaged(format!("page object {} is missing", id.0)))?;
        let degrees = document.get(&node, "Rotate")?.number();
        let own = Inherited {
            media: rectangle(document, &node, "MediaBox")?
                .filter(has_area)
                .or(above.media),
            crop: rectangle(document, &node, "CropBox")?.or(above.crop),
            turns: degrees.map_or(above.turns, |degrees| {
                (degrees / 90.0).round().rem_euclid(4.0) as u8 % 4
            }),
        };
        if !node.get("Type").is("Page") && (node.has("Kids") || node.get("Type").is("Pages")) {
            let kids = document.array(&node, "Kids")?;
            waiting.extend(kids.iter().rev().map(|kid| (kid.id(), own)));
            continue;
        }
        let media = own.media.unwrap_or(LETTER);
        let cropped = own.crop.map(|crop| common(crop, media));
        let unit = document.get(&node, "UserUnit")?.number();
        let unit = unit.filter(|unit| (0.001..=75_000.0).contains(unit));
        pages.push(Page {
            id,
            annotations: node.get("Annots").id(),
            turns: own.turns,
            visible: cropped.filter(has_area).unwrap_or(media),
            unit: unit.unwrap_or(1.0),
        });
    }
    if pages.is_empty() {
        Err(damaged("it has no page"))
    } else {
        Ok(pages)
    }
}

impl Page {
    pub(crate) fn annotations(&self, document: &Document<'_>) -> Result<Vec<Object>> {
        document.array(&document.dictionary(&self.id.into())?, "Annots")
    }

    /// Of no size, and outside what is shown.
    pub(crate) fn nowhere(&self) -> Rectangle {
        let [left, bottom, ..] = self.visible.map(|side| side.min(0.0));
        [left, bottom, left, bottom]
    }

    /// The width and height of part of the page, in points and as it is shown.
    pub(crate) fn shown_size(&self, [left, bottom, right, top]: Rectangle) -> [f64; 2] {
        let sides = if self.turns.is_multiple_of(2) {
            [right - left, top - bottom]
        } else {
            [top - bottom, right - left]
        };
        sides.map(|side| side * self.unit)
    }

    /// In the page's own space. `number` is for errors.
    pub(crate) fn place(
        &self,
        document: &Document<'_>,
        number: usize,
        position: Position,
        size: [f64; 2],
    ) -> Result<Rectangle> {
        let [room_x, room_y] = self.shown_size(self.visible);
        let [width, height] = size;
        let fits = |x: f64, y: f64| {
            x >= 0.0 && y >= 0.0 && x + width <= room_x + 0.01 && y + height <= room_y + 0.01
        };
        let misfit = |place: String| {
            wrong(format!(
                "a stamp of {width}x{height} does not fit {place} page {number}, which is {room_x:.0}x{room_y:.0} points"
            ))
        };
        let (is_right, is_top) = match position {
            Position::At(x, y) if fits(x, y) => return Ok(self.on_page([x, y], size)),
            Position::At(x, y) => return Err(misfit(format!("at {x},{y} on"))),
            _ if !fits(0.0, 0.0) => return Err(misfit("on".into())),
            Position::TopLeft => (false, true),
            Position::TopRight => (true, true),
            Position::BottomLeft => (false, false),
            Position::BottomRight => (true, false),
        };

        let mut taken = Vec::new();
        for annotation in self.annotations(document)? {
            let annotation = document.dictionary(&annotation)?;
            if annotation.get("Subtype").is("Widget") {
                taken.extend(rectangle(document, &annotation, "Rect")?);
            }
        }
        let along = |step: usize, side: f64, room: f64, from_far: bool| {
            let near = MARGIN.min((room - side).max(0.0) / 2.0) + step as f64 * (side + GAP);
            if from_far {
                (room - side).max(0.0) - near
            } else {
                near
            }
        };
        let column = |at| along(at % STEPS, width, room_x, is_right);
        let row = |at| along(at / STEPS, height, room_y, is_top);
        (0..STEPS * STEPS)
            .map(|at| [column(at), row(at)])
            .filter(|&[x, y]| fits(x, y))
            .map(|spot| self.on_page(spot, size))
            .find(|&spot| !taken.iter().any(|&other| has_area(&common(spot, other))))
            .ok_or_else(|| misfit("between the fields of".into()))
    }

    fn on_page(&self, [x, y]: [f64; 2], [width, height]: [f64; 2]) -> Rectangle {
        let [left, bottom, right, top] = self.visible;
        let point = |across: f64, up: f64| match (self.turns, across / self.unit, up / self.unit) {
            (0, across, up) => [left + across, bottom + up],
            (1, across, up) => [right - up, bottom + across],
            (2, across, up) => [right - across, top - up],
            (_, across, up) => [left + up, top - across],
        };
        between(point(x, y), point(x + width, y + height))
    }
}

pub(crate) fn rectangle(
    document: &Document<'_>,
    from: &Dictionary,
    key: &str,
) -> Result<Option<Rectangle>> {
    let mut sides = Vec::new();
    for side in document.array(from, key)?.iter().take(4) {
        let side = document.resolve(side)?.number();
        sides.extend(side.filter(|side| side.abs() < 1e9));
    }
    let sides = <[f64; 4]>::try_from(sides).ok();
    Ok(sides.map(|[a, b, c, d]| between([a, b], [c, d])))
}

pub(crate) fn has_area(&[left, bottom, right, top]: &Rectangle) -> bool {
    left < right && bottom < top
}

fn between([a, b]: [f64; 2], [c, d]: [f64; 2]) -> Rectangle {
    [a.min(c), b.min(d), a.max(c), b.max(d)]
}

fn common(a: Rectangle, b: Rectangle) -> Rectangle {
    [
        a[0].max(b[0]),
        a[1].max(b[1]),
        a[2].min(b[2]),
        a[3].min(b[3]),
    ]
}
