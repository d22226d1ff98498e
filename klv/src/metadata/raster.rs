//! The layout of bare pixels.

use bytes::Bytes;

use super::geometry::Geometry;
use super::model::property;
use super::set::LocalSet;

/// Bytes 9 to 16 of the coding label for 8-bit 4:2:2 with luma first.
const YUY2_CODING: [u8; 8] = [0x04, 0x01, 0x02, 0x01, 0x01, 0x02, 0x01, 0x02];

/// How an uncompressed picture is stored (ST 384).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Raster {
    /// The order of its components.
    pub packing: Packing,
    /// A whole frame's width and height, as stored.
    pub size: (u32, u32),
    /// Bytes before the first pixel.
    pub start: u32,
    /// Where the fields are stored one after the other: which of the two has the frame's top line.
    upper_field: Option<usize>,
}

/// The order of a pixel's components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packing {
    /// 8-bit 4:2:2, chroma first.
    Uyvy,
    /// 8-bit 4:2:2, luma first.
    Yuy2,
    /// 10-bit 4:2:2, three samples to a word.
    V210,
    /// A byte for each of these: `R`, `G`, `B`, and `A` for alpha or fill. Three components end in
    /// a zero. GStreamer also has `Y`, `U` and `V` here.
    Rgb([u8; 4]),
}

impl Raster {
    pub(super) fn read(descriptor: &LocalSet, geometry: &Geometry) -> Option<Raster> {
        let packing = match descriptor.get(property::PIXEL_LAYOUT) {
            Some(layout) => Packing::Rgb(components(layout)?),
            None => cdci_packing(descriptor)?,
        };
        let width = geometry.across.stored;
        let height = geometry.down.stored;
        if width == 0 || height == 0 {
            return None;
        }
        let start = descriptor.number(property::IMAGE_START_OFFSET).unwrap_or(0);
        Some(Raster {
            packing,
            size: (width, height),
            start,
            upper_field: geometry.upper_field,
        })
    }

    /// The lines of the frame in `element`, from top to bottom.
    pub fn lines(&self, element: &Bytes) -> Bytes {
        let start = self.start as usize;
        let Some(upper_field) = self.upper_field else {
            return element.slice(start.min(element.len())..);
        };
        let (first, second) = element.split_at(element.len() / 2);
        let mut fields = [first, second].map(|field| {
            field
                .get(start..)
                .unwrap_or_default()
                .chunks(self.line_bytes())
        });
        fields.rotate_left(upper_field);
        let [upper, lower] = fields;
        let pairs = upper.zip(lower).take(self.size.1 as usize / 2);
        let lines: Vec<_> = pairs.flat_map(<[&[u8]; 2]>::from).collect();
        lines.concat().into()
    }

    fn line_bytes(&self) -> usize {
        let width = self.size.0.max(1) as usize;
        match self.packing {
            Packing::Uyvy | Packing::Yuy2 => 4 * width.div_ceil(2),
            Packing::V210 => 128 * width.div_ceil(48),
            Packing::Rgb([.., 0]) => 3 * width,
            Packing::Rgb(_) => 4 * width,
        }
    }
}

fn cdci_packing(descriptor: &LocalSet) -> Option<Packing> {
    let subsampling = descriptor.number(property::HORIZONTAL_SUBSAMPLING)?;
    let depth = descriptor.number(property::COMPONENT_DEPTH)?;
    let coding = descriptor.label(property::PICTURE_CODING);
    let is_yuy2 = coding.is_some_and(|coding| coding.0[8..] == YUY2_CODING)
        || descriptor.number(property::REVERSED_BYTE_ORDER) == Some(1);
    match (subsampling, depth) {
        // GStreamer states the subsampling as a power of two, and no depth.
        (2, 8) | (1, 0) if is_yuy2 => Some(Packing::Yuy2),
        (2, 8) | (1, 0) => Some(Packing::Uyvy),
        (2, 10) => Some(Packing::V210),
        _ => None,
    }
}

/// A layout is pairs of a letter and a depth, up to a zero.
fn components(layout: &[u8]) -> Option<[u8; 4]> {
    let mut order = [0; 4];
    let (pairs, _) = layout.as_chunks();
    for (index, &[letter, depth]) in pairs.iter().enumerate() {
        if letter == 0 {
            break;
        }
        if depth != 8 {
            return None;
        }
        *order.get_mut(index)? = if letter == b'F' { b'A' } else { letter };
    }
    Some(order)
}
