//! Key, length and value (ST 336).

use bytes::Bytes;

use crate::label::{self, Ul};

/// A key and a 4-byte length.
pub(crate) const SHORT_HEAD: usize = 20;
const LONG_HEAD: usize = 25;
const SHORT_LIMIT: usize = 1 << 24;

/// One KLV triplet. Cloning shares the value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Klv {
    /// What the value is.
    pub key: Ul,
    /// The bytes as the sender wrote them.
    pub value: Bytes,
}

impl Klv {
    /// A triplet from its parts.
    pub fn new(key: Ul, value: impl Into<Bytes>) -> Klv {
        Klv {
            key,
            value: value.into(),
        }
    }

    /// A fill item of `size` bytes in all, which is at least [`SHORT_HEAD`].
    pub(crate) fn fill(size: usize) -> Klv {
        Klv::new(label::FILL, vec![0; size - SHORT_HEAD])
    }

    /// The key and length that go before the value.
    pub fn head(&self) -> Vec<u8> {
        let length = (self.value.len() as u64).to_be_bytes();
        let digits = self.size() - self.value.len() - 17;
        [
            &self.key.0[..],
            &[0x80 | digits as u8],
            &length[8 - digits..],
        ]
        .concat()
    }

    /// Bytes in the head and the value together.
    pub fn size(&self) -> usize {
        let head_size = if self.value.len() < SHORT_LIMIT {
            SHORT_HEAD
        } else {
            LONG_HEAD
        };
        head_size + self.value.len()
    }

    /// The bytes of `triplets`, one after the other.
    pub fn concat(triplets: &[Klv]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(total_size(triplets));
        for klv in triplets {
            bytes.extend(klv.head());
            bytes.extend_from_slice(&klv.value);
        }
        bytes
    }
}

pub(crate) fn total_size(triplets: &[Klv]) -> usize {
    triplets.iter().map(Klv::size).sum()
}

/// Why a head could not be read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum HeadError {
    /// The bytes so far may yet become one.
    Short,
    Invalid,
}

/// A key and a length, as found in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KlvHead {
    pub key: Ul,
    pub head_size: usize,
    pub value_size: u64,
}

impl KlvHead {
    pub(crate) fn parse(bytes: &[u8]) -> Result<KlvHead, HeadError> {
        let mut prefix = bytes.iter().zip(label::PREFIX);
        if prefix.any(|(&found, wanted)| found != wanted) {
            return Err(HeadError::Invalid);
        }
        let (key, rest) = bytes.split_first_chunk().ok_or(HeadError::Short)?;
        let (value_size, length_size) = ber_length(rest)?;
        // Category 4 holds labels, which occur in values but never as keys.
        if key[4] == 0x04 {
            return Err(HeadError::Invalid);
        }
        Ok(KlvHead {
            key: Ul(*key),
            head_size: 16 + length_size,
            value_size,
        })
    }

    pub(crate) fn size(&self) -> u64 {
        self.value_size.saturating_add(self.head_size as u64)
    }
}

/// A BER length, and how many bytes it took.
pub(crate) fn ber_length(bytes: &[u8]) -> Result<(u64, usize), HeadError> {
    match *bytes.first().ok_or(HeadError::Short)? {
        short @ 0..=0x7f => Ok((short.into(), 1)),
        long @ 0x81..=0x88 => {
            let size = 1 + usize::from(long & 0x7f);
            let digits = bytes.get(1..size).ok_or(HeadError::Short)?;
            let length = digits
                .iter()
                .fold(0, |sum, &digit| sum << 8 | u64::from(digit));
            Ok((length, size))
        }
        _ => Err(HeadError::Invalid),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head(length: &[u8]) -> Result<(usize, u64), HeadError> {
        KlvHead::parse(&[&label::FILL.0[..], length].concat())
            .map(|head| (head.head_size, head.value_size))
    }

    #[test]
    fn reads_every_ber_size() {
        assert_eq!(head(&[0x7f]), Ok((17, 127)));
        assert_eq!(head(&[0x81, 0x80]), Ok((18, 128)));
        assert_eq!(
            head(&[0x88, 0, 0, 0, 1, 0, 0, 0, 2]),
            Ok((25, (1 << 32) + 2))
        );
        assert_eq!(head(&[0x83, 0, 0]), Err(HeadError::Short));
        assert_eq!(head(&[0x80]), Err(HeadError::Invalid));
        assert_eq!(head(&[0x89; 10]), Err(HeadError::Invalid));
    }

    #[test]
    fn the_length_field_grows_at_16_mib() {
        assert_eq!(
            Klv::new(label::FILL, vec![0; SHORT_LIMIT - 1]).head()[16..],
            [0x83, 0xff, 0xff, 0xff]
        );
        assert_eq!(
            Klv::new(label::FILL, vec![0; SHORT_LIMIT]).head()[16..],
            [0x88, 0, 0, 0, 0, 1, 0, 0, 0]
        );
    }
}
