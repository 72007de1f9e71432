//! What the commit log is given of a root and of a journal record: they themselves, or on an encrypted volume an
//! envelope. That holds all encrypted, and in the clear once more what concerns the table of segments.

use super::payload::Payload;
use super::recovery::{self, Recovered};
use crate::array::records::{FEATURE_ENCRYPTION, RECORD_BYTES_MAX, Root};
use crate::array::{Opened, VolumeInfo};
use crate::base::{Error, Result, wire};
use crate::crypto::{
    Algorithm, Cipher, Place, Protection, Salts, Session, SessionSalt, Slots, TAG_BYTES, Unlock, VolumeKey,
};
use crate::log::Shape;
use bincode::{Decode, Encode};
use std::sync::Arc;

const WHAT: &str = "the root of an encrypted volume";

#[derive(Encode, Decode)]
struct Envelope {
    clear: Clear,
    /// The salts of the segments, and the payload.
    hidden: Vec<u8>,
    /// The journal that followed, if a repair without the key has had to write the root anew.
    carried: Vec<Vec<u8>>,
}

#[derive(Encode, Decode)]
struct Clear {
    algorithm: Algorithm,
    slots: Slots,
    salt: SessionSalt,
    number: u64,
    /// One more than that of the last root which was acknowledged, or which the session began with.
    serial: u64,
    table_part: Vec<u8>,
}

impl Clear {
    fn authenticated(&self, info: VolumeInfo) -> Vec<u8> {
        wire::encode(&(info.id, info.segment_bytes, self))
    }
}

/// The part for the table, and the whole record encrypted.
type SealedRecord = (Vec<u8>, Vec<u8>);

fn envelope_of(features: &[String], payload: &[u8]) -> Result<Option<Envelope>> {
    features.iter().any(|name| name == FEATURE_ENCRYPTION).then(|| wire::decode(payload, WHAT)).transpose()
}

/// The key slots in a root, if its volume is encrypted.
pub fn slots_of(root: &Root) -> Result<Option<Slots>> {
    Ok(envelope_of(&root.features, &root.payload)?.map(|envelope| envelope.clear.slots))
}

/// Which root is the newest cannot be authenticated. So a single node could pass an old state off as that, if
/// the others were not asked. One of them may be a step ahead, with a root that was never acknowledged.
pub fn ensure_no_rollback(newest: &Root, all: &[&Root]) -> Result<()> {
    let serial = |root: &Root| {
        envelope_of(&root.features, &root.payload).ok().flatten().map(|found| found.clear.serial)
    };
    let least = all.iter().filter_map(|root| serial(root)).max().map(|highest| highest.saturating_sub(1));
    if serial(newest) >= least {
        return Ok(());
    }
    let why = "a node holds a later state of this encrypted volume than the one that claims to be newest, so one of \
               them may have been altered. Leave out the nodes that you doubt, or accept the earlier state with -o rewind";
    Err(Error::Refused(why.to_owned()))
}

/// Only the committer has one, so no number is used twice.
pub struct Wrapper {
    protection: Arc<Protection>,
    info: VolumeInfo,
    /// The roots of this session, and the records since the last.
    roots: u64,
    records: u32,
    acknowledged: u64,
    /// While the volume is locked: the features and the payload that each root must pass on.
    inherited: Option<(Vec<String>, Vec<u8>)>,
}

impl Wrapper {
    pub fn new(protection: Protection, info: VolumeInfo) -> Self {
        Self {
            protection: Arc::new(protection),
            info,
            roots: 0,
            records: 0,
            acknowledged: 0,
            inherited: None,
        }
    }

    /// The state of the last root, with its journal replayed. Without a `key`, an encrypted volume is locked.
    pub fn recover(opened: &Opened, key: Option<VolumeKey>) -> Result<(Self, Recovered)> {
        let (info, journal) = (opened.array.info, &opened.journal.records);
        let Some(mut envelope) = envelope_of(&opened.features, &opened.payload)? else {
            if key.is_some() {
                return Err(Unlock::not_encrypted());
            }
            let shape = Shape { segment_bytes: info.segment_bytes, is_encrypted: false };
            return Ok((
                Self::new(Protection::None, info),
                Recovered::replay(&opened.payload, journal, shape)?,
            ));
        };
        envelope.carried.extend_from_slice(journal);
        match key {
            Some(key) => Self::unlock(envelope, key, info),
            None => Self::leave_locked(&envelope, &opened.features, info),
        }
    }

    fn unlock(mut envelope: Envelope, key: VolumeKey, info: VolumeInfo) -> Result<(Self, Recovered)> {
        let clear = &envelope.clear;
        if clear.number.max(clear.serial) >= 1 << 56 {
            return Err(Error::malformed(WHAT));
        }
        let cipher = Cipher::new(clear.algorithm, key, clear.slots.clone())?;
        let session = cipher.session(clear.salt);
        let hidden = session.open(
            Place::Root { number: clear.number },
            &clear.authenticated(info),
            &mut envelope.hidden,
        )?;
        let (salts, payload): (Salts, Vec<u8>) = wire::decode(hidden, WHAT)?;

        let open_record = |(number, record): (u32, &Vec<u8>)| {
            let (table_part, mut hidden): SealedRecord = wire::decode(record, "a journal record")?;
            Ok(session.open(Place::Record { root: clear.number, number }, &table_part, &mut hidden)?.to_vec())
        };
        let records: Vec<_> = (0..).zip(&envelope.carried).map(open_record).collect::<Result<_>>()?;
        let recovered = Recovered::replay(&payload, &records, encrypted_shape(info))?;
        cipher.take_over(salts, recovered.open_segment(), recovered.next_segment);
        Ok((
            Self { acknowledged: clear.serial, ..Self::new(Protection::Unlocked(cipher.into()), info) },
            recovered,
        ))
    }

    fn leave_locked(envelope: &Envelope, features: &[String], info: VolumeInfo) -> Result<(Self, Recovered)> {
        let table_part =
            |record: &Vec<u8>| wire::decode::<SealedRecord>(record, "a journal record").map(|(part, _)| part);
        let records: Vec<_> = envelope.carried.iter().map(table_part).collect::<Result<_>>()?;
        let recovered = Recovered::replay(&envelope.clear.table_part, &records, encrypted_shape(info))?;

        let payload = wire::encode(envelope);
        // A root is stored twice over, and has more than its payload.
        if payload.len() > RECORD_BYTES_MAX / 2 - (1 << 20) && !info.is_read_only() {
            let why = "the last mount has left too long a journal to go on without the key; give it with -o key_file=";
            return Err(Error::Refused(why.to_owned()));
        }
        let locked = Self::new(Protection::Locked(envelope.clear.slots.clone().into()), info);
        Ok((Self { inherited: Some((features.to_vec(), payload)), ..locked }, recovered))
    }

    pub fn protection(&self) -> &Arc<Protection> {
        &self.protection
    }

    pub fn inherited(&self) -> Option<&(Vec<String>, Vec<u8>)> {
        self.inherited.as_ref()
    }

    /// The features and the payload of the next root.
    pub fn wrap_root(&mut self, payload: &Payload) -> Result<(Vec<&'static str>, Vec<u8>)> {
        let Some(cipher) = self.protection.cipher()? else {
            return Ok((payload.features(), payload.encode()));
        };
        (self.roots, self.records) = (self.roots + 1, 0);
        let session = cipher.own_session();
        let clear = Clear {
            algorithm: cipher.algorithm,
            slots: cipher.slots(),
            salt: session.salt,
            number: self.roots,
            serial: self.acknowledged + 1,
            table_part: payload.table_part().encode(),
        };
        let secret = wire::encode(&(cipher.salts(), payload.encode()));
        let hidden =
            seal(session, Place::Root { number: self.roots }, &clear.authenticated(self.info), secret);
        let features = payload.features().into_iter().chain([FEATURE_ENCRYPTION]).collect();
        Ok((features, wire::encode(&Envelope { clear, hidden, carried: Vec::new() })))
    }

    pub fn note_acknowledged(&mut self) {
        self.acknowledged += 1;
    }

    /// A record fits only after its own root, and in its own turn.
    pub fn wrap_record(&mut self, record: Vec<u8>) -> Result<Vec<u8>> {
        let Some(cipher) = self.protection.cipher()? else { return Ok(record) };
        let (table_part, place) =
            (recovery::table_part(&record)?, Place::Record { root: self.roots, number: self.records });
        self.records += 1;
        let hidden = seal(cipher.own_session(), place, &table_part, record);
        Ok(wire::encode(&(table_part, hidden)))
    }
}

fn encrypted_shape(info: VolumeInfo) -> Shape {
    Shape { segment_bytes: info.segment_bytes, is_encrypted: true }
}

fn seal(session: &Session, place: Place, clear: &[u8], mut message: Vec<u8>) -> Vec<u8> {
    message.extend([0; TAG_BYTES]);
    session.seal(place, clear, &mut message);
    message
}
