//! Secret values, their digests, and the sealing of old secrets under a new one.

use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{ChaCha20Poly1305, Nonce};
use hkdf::SimpleHkdf;
use musher_common::{Epoch, RackId};
use rand::CryptoRng;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use sha3::{Digest as _, Sha3_256};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

const SEALING_PURPOSE: &str = "musher earlier rack secrets v1";

/// A SHA3-256 digest, compared in constant time.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Digest(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl Digest {
    /// Each part is preceded by its length, so no two lists give the same input.
    pub(crate) fn of(parts: &[&[u8]]) -> Self {
        let mut hash = Sha3_256::new();
        for part in parts {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        Self(hash.finalize().into())
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

/// On the heap, so that moving a value leaves no copy of it behind.
pub(crate) type Bytes = Box<Zeroizing<[u8; 32]>>;

pub(crate) fn zeroed() -> Bytes {
    Box::new(Zeroizing::new([0; 32]))
}

pub(crate) fn random(rng: &mut dyn CryptoRng) -> Bytes {
    let mut bytes = zeroed();
    rng.fill_bytes(&mut bytes[..]);
    bytes
}

/// One member's share of a secret.
#[derive(Clone)]
pub(crate) struct Share(pub(crate) Bytes);

impl Share {
    pub(crate) fn digest(&self) -> Digest {
        Digest::of(&[b"musher rack secret share v1", &self.0[..]])
    }
}

impl Serialize for Share {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut digits = Zeroizing::new([0; 64]);
        hex::encode_to_slice(&self.0[..], &mut digits[..]).map_err(ser::Error::custom)?;
        serializer.serialize_str(str::from_utf8(&digits[..]).map_err(ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = Zeroizing::new(String::deserialize(deserializer)?);
        let mut bytes = zeroed();
        // The decoder's own error would quote a character.
        hex::decode_to_slice(&*digits, &mut bytes[..])
            .map_err(|_| de::Error::custom("a share is 64 hex digits"))?;
        Ok(Self(bytes))
    }
}

pub(crate) fn secret_digest(secret: &[u8; 32]) -> Digest {
    Digest::of(&[b"musher rack secret v1", secret])
}

/// The rack secret of one committed epoch, and those of all before it. They are wiped on drop.
pub struct Secrets {
    latest: Epoch,
    by_epoch: BTreeMap<Epoch, Bytes>,
}

impl Secrets {
    /// The epoch that pools should be sealed under.
    pub fn latest(&self) -> Epoch {
        self.latest
    }

    /// The secret of `epoch`, unless that is later or was never committed.
    pub fn get(&self, epoch: Epoch) -> Option<&[u8; 32]> {
        self.by_epoch.get(&epoch).map(|bytes| &***bytes)
    }

    /// The epochs that have a secret, in order.
    pub(crate) fn epochs(&self) -> impl Iterator<Item = Epoch> {
        self.by_epoch.keys().copied()
    }

    /// The secrets of a rack's first epoch.
    pub(crate) fn first(epoch: Epoch, secret: Bytes) -> Self {
        Self { latest: epoch, by_epoch: [(epoch, secret)].into() }
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").field("latest", &self.latest).finish_non_exhaustive()
    }
}

/// The secrets of earlier epochs, encrypted under that of a later one.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Sealed {
    pub(crate) epochs: BTreeSet<Epoch>,
    #[serde(with = "hex")]
    pub(crate) salt: [u8; 32],
    #[serde(with = "hex")]
    pub(crate) ciphertext: Vec<u8>,
}

impl Sealed {
    pub(crate) fn new(
        earlier: &Secrets,
        rack: RackId,
        epoch: Epoch,
        secret: &Bytes,
        rng: &mut dyn CryptoRng,
    ) -> Option<Self> {
        let mut this =
            Self { epochs: earlier.epochs().collect(), salt: **random(rng), ciphertext: vec![] };
        // Never reallocated, which would leave a copy behind.
        let mut plain = Zeroizing::new(Vec::with_capacity(32 * earlier.by_epoch.len()));
        earlier.by_epoch.values().for_each(|bytes| plain.extend_from_slice(&bytes[..]));
        let payload = Payload { msg: &plain, aad: &this.epoch_bytes() };
        let cipher = this.cipher(rack, epoch, secret)?;
        this.ciphertext = cipher.encrypt(&Nonce::default(), payload).ok()?;
        Some(this)
    }

    /// The earlier secrets together with `secret`, if they were sealed under it.
    pub(crate) fn open(&self, rack: RackId, epoch: Epoch, secret: Bytes) -> Option<Secrets> {
        let payload = Payload { msg: &self.ciphertext, aad: &self.epoch_bytes() };
        let cipher = self.cipher(rack, epoch, &secret)?;
        let plain = Zeroizing::new(cipher.decrypt(&Nonce::default(), payload).ok()?);
        if plain.len() != 32 * self.epochs.len() {
            return None;
        }
        let mut secrets = Secrets::first(epoch, secret);
        for (&earlier, chunk) in self.epochs.iter().zip(plain.chunks_exact(32)) {
            secrets.by_epoch.entry(earlier).or_insert_with(zeroed).copy_from_slice(chunk);
        }
        Some(secrets)
    }

    pub(crate) fn epoch_bytes(&self) -> Vec<u8> {
        self.epochs.iter().flat_map(|&epoch| u64::from(epoch).to_be_bytes()).collect()
    }

    /// The salt is fresh, so the key encrypts once and a fixed nonce is safe.
    fn cipher(&self, rack: RackId, epoch: Epoch, secret: &Bytes) -> Option<ChaCha20Poly1305> {
        let previous = self.epochs.last()?;
        let info = format!("{SEALING_PURPOSE}, rack {rack}, epoch {epoch} after {previous}");
        let mut key = zeroed();
        SimpleHkdf::<Sha3_256>::new(Some(&self.salt), &secret[..])
            .expand(info.as_bytes(), &mut key[..])
            .ok()?;
        ChaCha20Poly1305::new_from_slice(&key[..]).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::{epoch, rack, rng};
    use static_assertions::assert_not_impl_any;

    assert_not_impl_any!(Share: fmt::Debug, fmt::Display, PartialEq);
    assert_not_impl_any!(Secrets: Clone, Serialize, fmt::Display);
    assert_not_impl_any!(crate::PersistentState: fmt::Debug, fmt::Display);

    #[test]
    fn sealed_secrets_open_only_with_all_that_they_were_bound_to() {
        let rng = &mut rng(0);
        let (old, new) = (random(rng), random(rng));
        let earlier = Secrets::first(epoch(2), old.clone());
        let sealed = Sealed::new(&earlier, rack(), epoch(5), &new, rng).unwrap();
        let opened = sealed.open(rack(), epoch(5), new.clone()).unwrap();
        assert_eq!((opened.get(epoch(2)), opened.get(epoch(5))), (Some(&**old), Some(&**new)));
        assert_eq!(format!("{opened:?}"), "Secrets { latest: Epoch(5), .. }");

        assert!(sealed.open(rack(), epoch(5), old).is_none());
        assert!(sealed.open(rack(), epoch(6), new.clone()).is_none());
        assert!(sealed.open(RackId::random(), epoch(5), new.clone()).is_none());
        let relabelled = Sealed { epochs: [epoch(3)].into(), ..sealed.clone() };
        assert!(relabelled.open(rack(), epoch(5), new.clone()).is_none());
        let again = Sealed::new(&earlier, rack(), epoch(5), &new, rng).unwrap();
        assert_ne!(again.ciphertext, sealed.ciphertext);
    }
}
