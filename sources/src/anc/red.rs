//! RED's record flag and clip name, in the user bits of the timecode.
//!
//! Two blocks take turns: one names the reel and one the clip. Nothing marks them as RED's, so
//! they are believed only once both have come round again unchanged. Fixed user bits, a date and a
//! second timecode never do that.

const RECORDING: u32 = 1 << 3;
const IS_CLIP_BLOCK: u32 = 1 << 16;
/// Binary group 1 holds the flags, which may change with any frame.
const FLAGS: u32 = 0xf;
/// How often a block must come back unchanged after the other.
const RETURNS_NEEDED: u8 = 3;
/// Above 30 frames a second, several frames share one timecode.
const MAX_REPEATS: u8 = 4;

#[derive(Default)]
pub(super) struct RedUserBits {
    /// The last reel block and the last clip block, without their flags.
    blocks: [Option<u32>; 2],
    /// The index of the one that came last.
    last: usize,
    repeats: u8,
    returns: u8,
}

impl RedUserBits {
    /// Takes a frame's user bits, and gives the record flag if they are RED's.
    pub(super) fn push(&mut self, bits: u32) -> Option<bool> {
        let index = usize::from(bits & IS_CLIP_BLOCK != 0);
        let block = bits & !FLAGS;
        let is_well_formed = match index {
            0 => ReelBlock::read(block).is_some(),
            _ => ClipBlock::read(block).is_some(),
        };
        if !is_well_formed || (index == self.last && self.repeats == MAX_REPEATS) {
            *self = RedUserBits::default();
            return None;
        }
        let is_unchanged = self.blocks[index] == Some(block);
        if !is_unchanged && !self.is_believed() {
            self.returns = 0;
        }
        if index == self.last {
            self.repeats += 1;
        } else {
            self.repeats = 0;
            self.returns = self.returns.saturating_add(is_unchanged.into());
        }
        self.blocks[index] = Some(block);
        self.last = index;
        self.is_believed().then_some(bits & RECORDING != 0)
    }

    fn is_believed(&self) -> bool {
        self.returns >= RETURNS_NEEDED
    }

    /// Such as `A001_C002_1224XY`.
    pub(super) fn clip_name(&self) -> Option<String> {
        if !self.is_believed() {
            return None;
        }
        let ReelBlock {
            camera,
            reel,
            month,
            day,
        } = ReelBlock::read(self.blocks[0]?)?;
        let ClipBlock {
            position,
            clip,
            suffix: [first, second],
        } = ClipBlock::read(self.blocks[1]?)?;
        Some(format!(
            "{camera}{reel:03}_{position}{clip:03}_{month:02}{day:02}{first}{second}"
        ))
    }
}

struct ReelBlock {
    camera: char,
    reel: u32,
    month: u32,
    day: u32,
}

impl ReelBlock {
    fn read(bits: u32) -> Option<ReelBlock> {
        let month = group(bits, 6);
        let day = group(bits, 7) + 16 * (bits >> 18 & 1);
        let letter = group(bits, 8) + 16 * (bits >> 19 & 1);
        if !(1..=12).contains(&month) || day == 0 {
            return None;
        }
        Some(ReelBlock {
            camera: character(10 + letter)?,
            reel: number(bits)?,
            month,
            day,
        })
    }
}

struct ClipBlock {
    /// Centre, left or right. Newer cameras put a letter in their file names that they do not send.
    position: char,
    clip: u32,
    suffix: [char; 2],
}

impl ClipBlock {
    fn read(bits: u32) -> Option<ClipBlock> {
        let first = group(bits, 8) + 16 * (bits >> 22 & 3);
        let second = group(bits, 7) + 16 * (bits >> 20 & 3);
        Some(ClipBlock {
            position: *['C', 'L', 'R'].get((bits >> 18 & 3) as usize)?,
            clip: number(bits)?,
            suffix: [character(first)?, character(second)?],
        })
    }
}

/// A binary group, counted from 1.
fn group(bits: u32, number: u32) -> u32 {
    bits >> (4 * (number - 1)) & 0xf
}

/// The three decimal digits of a reel or a clip.
fn number(bits: u32) -> Option<u32> {
    let digits = [4, 3, 2].map(|number| group(bits, number));
    let is_decimal = digits.iter().all(|&digit| digit < 10);
    is_decimal.then(|| 100 * digits[0] + 10 * digits[1] + digits[2])
}

/// 0 to 9, then A to Z.
fn character(code: u32) -> Option<char> {
    char::from_digit(code, 36).map(|digit| digit.to_ascii_uppercase())
}
