//! The marker that names a vault, and the objects that hold its master key.

use super::keys::{Flaw, Keys, Salt, Sealer, TAG, VERSION, VaultId, derive, random};
use argon2::{Algorithm, Argon2, Params, Version};
use state::Problem;
use state::text::{hex, unhex};
use std::ops::RangeInclusive;
use tlv::Fields;
use unicode_normalization::UnicodeNormalization;

/// Argon2id's memory in KiB, passes and lanes, as new keys get them and as far as any key may.
const COST: [u32; 3] = [64 << 10, 3, 1];
const COST_LIMITS: [RangeInclusive<u32>; 3] = [64 << 10..=1 << 20, 1..=16, 1..=16];
/// The part before the sealed master key.
const HEADER: usize = 70;
pub(crate) const SIZE: usize = HEADER + 32 + TAG + 32;

pub(crate) fn marker(id: &VaultId) -> Vec<u8> {
    format!("tlvsync vault {VERSION}\n{}\n", hex(id)).into()
}

pub(crate) fn parse_marker(bytes: &[u8]) -> Result<VaultId, Flaw> {
    let text = String::from_utf8_lossy(bytes);
    let (version, id) =
        text.strip_prefix("tlvsync vault ").and_then(|rest| rest.split_once('\n')).ok_or(Flaw::Damaged)?;
    if version.parse::<u64>().is_ok_and(|version| version > VERSION.into()) {
        return Err(Flaw::Newer);
    }
    unhex(id.trim_end()).filter(|id| marker(id) == bytes).ok_or(Flaw::Damaged)
}

/// What opens a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opener {
    Passphrase = 0,
    Recovery = 1,
}

/// The recovery key is derived, so that a device that dies before it has shown it still can.
pub(crate) fn recovery_key(keys: &Keys) -> String {
    let digits = hex(&keys.derive("recovery key")[..20]);
    (0..8).map(|group| &digits[5 * group..][..5]).collect::<Vec<_>>().join("-")
}

/// The recovery key that `text` spells, in either case and with any dashes or spaces.
fn recovery_secret(text: &[u8]) -> Option<[u8; 20]> {
    unhex(&String::from_utf8_lossy(text).to_lowercase().replace(['-', ' '], ""))
}

/// One wrapping of the master key.
#[derive(Clone)]
pub(crate) struct KeyFile {
    pub opener: Opener,
    pub vault: VaultId,
    /// Of two keys with one opener, the higher replaces the lower.
    pub serial: u64,
    cost: [u32; 3],
    salt: Salt,
    pub bytes: Vec<u8>,
}

impl KeyFile {
    pub(crate) fn new(keys: &Keys, opener: Opener, serial: u64, secret: &[u8]) -> Result<Self, Problem> {
        let (salt, mut bytes) = (random()?, vec![VERSION, opener as u8]);
        bytes.extend(keys.id.into_iter().chain(serial.to_be_bytes()));
        bytes.extend(COST.into_iter().flat_map(u32::to_be_bytes).chain(salt));
        let mut file = Self { opener, vault: keys.id, serial, cost: COST, salt, bytes };
        let sealer =
            file.sealer(secret).ok_or_else(|| Problem::failed("no key can be made from this passphrase"))?;
        sealer.seal(&mut file.bytes, &keys.master);
        file.bytes.extend(signature(keys, &file.bytes).as_bytes());
        Ok(file)
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let input = &mut Fields(bytes);
        let opener = match input.array()? {
            [VERSION, 0] => Opener::Passphrase,
            [VERSION, 1] => Opener::Recovery,
            [0, _] => return Err(Flaw::Damaged),
            _ => return Err(Flaw::Newer),
        };
        let (vault, serial) = (input.array()?, u64::from_be_bytes(input.array()?));
        let cost = [input.array()?, input.array()?, input.array()?].map(u32::from_be_bytes);
        if bytes.len() != SIZE || !cost.iter().zip(COST_LIMITS).all(|(value, limits)| limits.contains(value))
        {
            return Err(Flaw::Damaged);
        }
        Ok(Self { opener, vault, serial, cost, salt: input.array()?, bytes: bytes.into() })
    }

    fn sealer(&self, secret: &[u8]) -> Option<Sealer> {
        let mut key = [0; 32];
        match self.opener {
            Opener::Recovery => {
                key = derive("recovery wrapping", &[&recovery_secret(secret)?[..], &self.salt].concat())
            }
            Opener::Passphrase => {
                // Keyboards differ in how they spell an accent.
                let composed = str::from_utf8(secret).map(|text| text.nfc().collect::<String>());
                let [memory, passes, lanes] = self.cost;
                let argon2 = Argon2::new(
                    Algorithm::Argon2id,
                    Version::V0x13,
                    Params::new(memory, passes, lanes, None).ok()?,
                );
                argon2
                    .hash_password_into(
                        composed.as_ref().map_or(secret, String::as_bytes),
                        &self.salt,
                        &mut key,
                    )
                    .ok()?;
            }
        }
        Some(Sealer::new(&key, self.bytes[..HEADER].into()))
    }

    /// The vault's keys, if `secret` is right.
    pub(crate) fn open(&self, secret: &[u8]) -> Option<Keys> {
        let master = self.sealer(secret)?.open(HEADER, &self.bytes[HEADER..SIZE - 32]).ok()?;
        Some(Keys::new(self.vault, master.try_into().ok()?))
    }

    /// Whether a holder of `keys` made it. That can be told without its passphrase.
    pub(crate) fn is_signed(&self, keys: &Keys) -> bool {
        let (signed, given) = self.bytes.split_at(SIZE - 32);
        signature(keys, signed) == *given
    }
}

fn signature(keys: &Keys, bytes: &[u8]) -> blake3::Hash {
    blake3::keyed_hash(&keys.derive("key files"), bytes)
}
