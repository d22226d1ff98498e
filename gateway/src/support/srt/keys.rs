//! Unwraps a sender's keys, and decrypts with them (draft-sharabayko-srt, 3.2.2 and 6).

use std::num::NonZeroU32;

// aws-lc decrypts fast in any build, but cannot unwrap with a key of 24 bytes.
use aes_kw::{KeyInit, KwAes128, KwAes192, KwAes256};
use aws_lc_rs::cipher::{
    AES_128, AES_192, AES_256, DecryptingKey, DecryptionContext, UnboundCipherKey,
};
use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA1};

use super::packet::DataPacket;

/// Version 1, the type for key material, and the maker's sign.
const SIGNATURE: [u8; 3] = [0x12, 0x20, 0x29];
const AES_CTR: u8 = 2;
const SALT_BYTES: usize = 16;
/// What wrapping adds, to show that the passphrase is right.
const CHECK_BYTES: usize = 8;
const PBKDF2_ROUNDS: NonZeroU32 = NonZeroU32::new(2048).unwrap();

// Offsets in key material. The two lengths count words.
const KEY_FLAGS: usize = 3;
const CIPHER: usize = 8;
const SALT_LENGTH: usize = 14;
const KEY_LENGTH: usize = 15;
const HEADER_BYTES: usize = 16;

struct StreamKey {
    cipher: DecryptingKey,
    salt: [u8; SALT_BYTES],
}

struct WrappingKey {
    bytes: Vec<u8>,
    salt: [u8; SALT_BYTES],
}

pub(super) struct Keys {
    passphrase: String,
    /// It takes milliseconds to derive, and a change of key seldom changes it.
    wrapping: Option<WrappingKey>,
    /// The even and the odd.
    stream: [Option<StreamKey>; 2],
}

impl Keys {
    pub(super) fn new(passphrase: &str) -> Keys {
        Keys {
            passphrase: passphrase.into(),
            wrapping: None,
            stream: [None, None],
        }
    }

    /// Takes the one or two keys in `material`. If it cannot, the keys stay as they were.
    pub(super) fn install(&mut self, material: &[u8]) -> Option<()> {
        let (header, rest) = material.split_first_chunk::<HEADER_BYTES>()?;
        let (&salt, wrapped) = rest.split_first_chunk::<SALT_BYTES>()?;
        let size = 4 * usize::from(header[KEY_LENGTH]);
        let places: &[usize] = match header[KEY_FLAGS] & 3 {
            1 => &[0],
            2 => &[1],
            3 => &[0, 1],
            _ => return None,
        };
        let algorithm = match size {
            16 => &AES_128,
            24 => &AES_192,
            32 => &AES_256,
            _ => return None,
        };
        let is_valid = header.starts_with(&SIGNATURE)
            && header[CIPHER] == AES_CTR
            && 4 * usize::from(header[SALT_LENGTH]) == SALT_BYTES
            && wrapped.len() == CHECK_BYTES + places.len() * size;
        if !is_valid {
            return None;
        }
        let wrapping = self.wrapping_key(salt, size);
        let mut plain = vec![0; places.len() * size];
        let unwrapped = match size {
            16 => KwAes128::new_from_slice(wrapping)
                .ok()?
                .unwrap_key(wrapped, &mut plain),
            24 => KwAes192::new_from_slice(wrapping)
                .ok()?
                .unwrap_key(wrapped, &mut plain),
            _ => KwAes256::new_from_slice(wrapping)
                .ok()?
                .unwrap_key(wrapped, &mut plain),
        };
        for (&place, bytes) in places.iter().zip(unwrapped.ok()?.chunks(size)) {
            let key = UnboundCipherKey::new(algorithm, bytes).ok()?;
            let cipher = DecryptingKey::ctr(key).ok()?;
            self.stream[place] = Some(StreamKey { cipher, salt });
        }
        Some(())
    }

    fn wrapping_key(&mut self, salt: [u8; SALT_BYTES], size: usize) -> &[u8] {
        self.wrapping
            .take_if(|key| key.salt != salt || key.bytes.len() != size);
        let derive = || {
            let mut bytes = vec![0; size];
            let passphrase = self.passphrase.as_bytes();
            // Only the salt's last 64 bits count here (6.2.1).
            pbkdf2::derive(
                PBKDF2_HMAC_SHA1,
                PBKDF2_ROUNDS,
                &salt[8..],
                passphrase,
                &mut bytes,
            );
            WrappingKey { bytes, salt }
        };
        &self.wrapping.get_or_insert_with(derive).bytes
    }

    /// `None` if we lack its key, or it is not encrypted, and so could be anybody's.
    pub(super) fn decrypt(&self, data: &DataPacket<'_>) -> Option<Vec<u8>> {
        let place = data.key.checked_sub(1)? as usize;
        let key = self.stream.get(place)?.as_ref()?;
        // The last 16 bits count the blocks, and the sequence number is mixed in above them.
        let nonce = (u128::from_be_bytes(key.salt) >> 16) ^ u128::from(data.sequence);
        let counter = DecryptionContext::Iv128((nonce << 16).to_be_bytes().into());
        let mut plain = data.payload.to_vec();
        key.cipher.decrypt(&mut plain, counter).ok()?;
        Some(plain)
    }
}
