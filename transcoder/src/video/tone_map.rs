//! From PQ or HLG to BT.709, as a 3D LUT. That costs FFmpeg far less than the curves would, and
//! every build can do it.

use std::io::{self, BufWriter, Write};

use mxf_klv::Colour;
use tempfile::NamedTempFile;

use crate::appearance::{BT_709, HLG};

/// Points along each edge of the cube.
const POINTS: usize = 49;
/// In cd/m². HDR's reference white (ITU-R BT.2408) is taken for SDR's white.
const REFERENCE_WHITE: f64 = 203.0;
const PQ_PEAK: f64 = 10_000.0;
const HLG_PEAK: f64 = 1000.0;
const HLG_SYSTEM_GAMMA: f64 = 1.2;
/// Light up to this share of white is kept as it is, and all above is pressed into the rest.
const KNEE: f64 = 0.6;
/// ITU-R BT.1886.
const SDR_GAMMA: f64 = 2.4;
const P3_D65: u8 = 12;

type Rgb = [f64; 3];

const BT_2020_LUMINANCE: Rgb = [0.2627, 0.6780, 0.0593];
/// Linear light, from other primaries to those of BT.709.
const FROM_BT_2020: [Rgb; 3] = [
    [1.6605, -0.5876, -0.0729],
    [-0.1246, 1.1329, -0.0083],
    [-0.0182, -0.1006, 1.1188],
];
const FROM_P3_D65: [Rgb; 3] = [
    [1.2249, -0.2249, 0.0],
    [-0.0421, 1.0421, 0.0],
    [-0.0196, -0.0786, 1.0982],
];

/// A `.cube` file for pictures of `colour`, which lasts as long as the result does.
pub(super) fn write_lut(colour: Colour) -> io::Result<NamedTempFile> {
    let is_hlg = colour.transfer == Some(HLG);
    let to_linear = if is_hlg { hlg_scene_light } else { pq_light };
    let levels: Vec<f64> = (0..POINTS)
        .map(|point| to_linear(point as f64 / (POINTS - 1) as f64))
        .collect();

    let file = tempfile::Builder::new()
        .prefix("mxfgw-")
        .suffix(".cube")
        .tempfile()?;
    let mut text = BufWriter::new(file.as_file());
    writeln!(text, "LUT_3D_SIZE {POINTS}")?;
    // Red changes fastest.
    for index in 0..POINTS.pow(3) {
        let linear = [1, POINTS, POINTS * POINTS].map(|step| levels[index / step % POINTS]);
        let nits = if is_hlg {
            hlg_display_light(linear)
        } else {
            linear
        };
        let [red, green, blue] = to_sdr(nits, colour.primaries);
        writeln!(text, "{red:.4} {green:.4} {blue:.4}")?;
    }
    text.flush()?;
    drop(text);
    Ok(file)
}

/// In cd/m² (ITU-R BT.2100, table 4).
fn pq_light(signal: f64) -> f64 {
    let root = signal.powf(32.0 / 2523.0);
    let power = (root - 3424.0 / 4096.0).max(0.0) / (2413.0 / 128.0 - 2392.0 / 128.0 * root);
    PQ_PEAK * power.powf(16384.0 / 2610.0)
}

/// From 0 to 1 (table 5).
fn hlg_scene_light(signal: f64) -> f64 {
    if signal <= 0.5 {
        signal * signal / 3.0
    } else {
        (((signal - 0.559_910_73) / 0.178_832_77).exp() + 0.284_668_92) / 12.0
    }
}

/// In cd/m². The system gamma is applied to luminance, so that hues stay.
fn hlg_display_light(scene: Rgb) -> Rgb {
    let gain = HLG_PEAK * weighted(BT_2020_LUMINANCE, scene).powf(HLG_SYSTEM_GAMMA - 1.0);
    scene.map(|light| gain * light)
}

fn to_sdr(nits: Rgb, primaries: Option<u8>) -> Rgb {
    let nits = match primaries {
        Some(BT_709) => nits,
        Some(P3_D65) => FROM_P3_D65.map(|weights| weighted(weights, nits)),
        _ => FROM_BT_2020.map(|weights| weighted(weights, nits)),
    };
    let light = nits.map(|component| component.max(0.0) / REFERENCE_WHITE);
    // All three are dimmed alike, so that hues stay.
    let brightest = light.into_iter().fold(KNEE, f64::max);
    let excess = brightest - KNEE;
    let room = 1.0 - KNEE;
    let gain = (KNEE + room * excess / (excess + room)) / brightest;
    light.map(|component| (gain * component).powf(1.0 / SDR_GAMMA))
}

fn weighted(weights: Rgb, light: Rgb) -> f64 {
    weights
        .iter()
        .zip(light)
        .map(|(weight, component)| weight * component)
        .sum()
}
