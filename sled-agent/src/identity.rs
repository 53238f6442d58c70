//! Who a sled is: what it made and was given when it joined.

use musher_api::client::{self, CallError, internal::Client};
use musher_api::internal::{JoinRequest, SledRegistration, Welcome};
use musher_common::files::{self, Survives};
use musher_common::tls::{self, Keychain, Party, PrivateKey, Trust};
use musher_common::{JoinToken, RackId, SledId, Token};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const DIR: &str = "identity";
const CARD: &str = "sled.json";
const KEY: &str = "key.pem";
const CERTIFICATE: &str = "cert.pem";
/// QEMU looks for it under this name, and for the other two under those of `QEMU_LINKS`.
const AUTHORITY: &str = "ca-cert.pem";
const QEMU_LINKS: [(&str, &str); 4] = [
    ("client-cert.pem", CERTIFICATE),
    ("client-key.pem", KEY),
    ("server-cert.pem", CERTIFICATE),
    ("server-key.pem", KEY),
];
const SHUT_OUT: &str = "shut-out.json";
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
struct Card {
    sled_id: SledId,
    credential: Token,
    /// Written last, so that it marks a join as complete.
    rack_id: Option<RackId>,
}

/// Why a host could not join.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error(transparent)]
    State(#[from] io::Error),
    #[error(transparent)]
    Tls(#[from] tls::TlsError),
    #[error("the Nexus at {0} {1}")]
    Nexus(std::net::SocketAddr, CallError),
}

/// A sled's credentials, and whom it believes.
#[derive(Clone)]
pub struct Identity {
    pub sled_id: SledId,
    pub rack_id: RackId,
    /// The bearer token of its calls to Nexus.
    pub credential: Token,
    pub keychain: Arc<Keychain>,
    pub(crate) trust: Trust,
    dir: PathBuf,
    shutting_out: Arc<parking_lot::Mutex<()>>,
}

fn save(dir: &Path, name: &str, contents: impl AsRef<[u8]>) -> io::Result<()> {
    files::replace(&dir.join(name), contents.as_ref(), Survives::PowerCut)
}

/// What the host will ask to be known by. It is saved first, so that a join can be repeated.
fn prepare(dir: &Path, sled_id: SledId) -> Result<(Card, PrivateKey), JoinError> {
    if let Some(card) = files::read_json(&dir.join(CARD))? {
        let pem = std::fs::read_to_string(dir.join(KEY)).map_err(files::at(&dir.join(KEY)))?;
        return Ok((card, PrivateKey::from_pem(&pem)?));
    }
    files::create_private_dir(dir)?;
    files::sync_folder_of(dir)?;
    let card = Card { sled_id, credential: Token::random(), rack_id: None };
    let key = PrivateKey::generate()?;
    save(dir, KEY, key.expose_pem())?;
    save(dir, CARD, serde_json::to_vec(&card).map_err(io::Error::from)?)?;
    Ok((card, key))
}

async fn ask(token: &JoinToken, request: &JoinRequest) -> Result<Welcome, JoinError> {
    let http = client::rack_http(token.authority.client()?, Some(&token.secret()), JOIN_TIMEOUT);
    let (http, mut failure) = (http.map_err(io::Error::other)?, None);
    for address in &token.nexuses {
        let nexus = Client::new_with_client(&Party::Nexus.url(*address), http.clone());
        match client::outcome(nexus.sled_join(request).await) {
            Err(error) if error.is_passing() => failure = Some(JoinError::Nexus(*address, error)),
            outcome => return outcome.map_err(|error| JoinError::Nexus(*address, error)),
        }
    }
    Err(failure.unwrap_or(io::Error::other("the join token names no Nexus").into()))
}

impl Identity {
    /// Makes the state folder that of a new sled, with the ID `sled_id` unless an earlier attempt
    /// chose another.
    pub async fn join(
        state_dir: &Path,
        token: &JoinToken,
        sled_id: SledId,
        registration: SledRegistration,
    ) -> Result<Self, JoinError> {
        let (card, key) = prepare(&state_dir.join(DIR), sled_id)?;
        let request = JoinRequest {
            sled_id: card.sled_id,
            credential: card.credential,
            public_key: key.public_key().to_vec(),
            registration,
        };
        let welcome = ask(token, &request).await?;
        Self::store(state_dir, request.sled_id, request.credential, &key, welcome)
    }

    /// Writes out the identity of a sled that has been let in.
    pub fn store(
        state_dir: &Path,
        sled_id: SledId,
        credential: Token,
        key: &PrivateKey,
        Welcome { rack_id, authority, own }: Welcome,
    ) -> Result<Self, JoinError> {
        let dir = state_dir.join(DIR);
        files::create_private_dir(&dir)?;
        save(&dir, KEY, key.expose_pem())?;
        save(&dir, AUTHORITY, tls::to_pem(&authority.into()))?;
        save(&dir, CERTIFICATE, tls::to_pem(&own.certificate.into()))?;
        for (link, target) in QEMU_LINKS {
            files::remove_if_present(&dir.join(link))?;
            std::os::unix::fs::symlink(target, dir.join(link))?;
        }
        let card = Card { sled_id, credential, rack_id: Some(rack_id) };
        save(&dir, CARD, serde_json::to_vec(&card).map_err(io::Error::from)?)?;
        Ok(Self::load(state_dir)?)
    }

    /// The identity in a state folder, if that has joined.
    pub fn find(state_dir: &Path) -> io::Result<Option<Self>> {
        let dir = std::path::absolute(state_dir.join(DIR))?;
        let Some(Card { sled_id, credential, rack_id: Some(rack_id) }) =
            files::read_json(&dir.join(CARD))?
        else {
            return Ok(None);
        };
        let read = || {
            let trust = Trust::new(&tls::read_certificates(&dir.join(AUTHORITY))?.swap_remove(0))?;
            Ok::<_, tls::TlsError>((
                trust,
                Keychain::in_files(&dir.join(CERTIFICATE), &dir.join(KEY))?,
            ))
        };
        let (trust, keychain) = read().map_err(io::Error::other)?;
        Ok(Some(Self {
            sled_id,
            rack_id,
            credential,
            keychain,
            trust,
            dir,
            shutting_out: Arc::default(),
        }))
    }

    /// The same, for a folder that must have.
    pub fn load(state_dir: &Path) -> io::Result<Self> {
        let unjoined = || io::Error::other("this is no sled's state folder yet: run `musher join`");
        Self::find(state_dir)?.ok_or_else(unjoined).map_err(|error| files::at(state_dir)(error))
    }

    /// A folder that QEMU's `tls-creds-x509` can use, at either end.
    pub fn qemu_dir(&self) -> &Path {
        &self.dir
    }

    /// A client of the Nexus at `address`.
    pub fn nexus(&self, address: std::net::SocketAddr, timeout: Duration) -> io::Result<Client> {
        let tls = self.trust.client(None, tls::Dates::Checked).map_err(io::Error::other)?;
        let http = client::rack_http(tls, Some(&self.credential), timeout);
        Ok(Client::new_with_client(&Party::Nexus.url(address), http.map_err(io::Error::other)?))
    }

    /// Every later handshake presents this, in whichever of the sled's processes.
    pub(crate) fn replace_certificate(&self, der: Vec<u8>) -> io::Result<()> {
        save(&self.dir, CERTIFICATE, tls::to_pem(&der.into()))
    }

    /// The sleds that Nexus has said are expunged.
    pub(crate) fn shut_out(&self) -> io::Result<BTreeSet<SledId>> {
        Ok(files::read_json(&self.dir.join(SHUT_OUT))?.unwrap_or_default())
    }

    /// Adds to those. A list that cannot be read is replaced, since Nexus always sends it whole.
    pub(crate) fn shut_out_add(&self, expunged: &[SledId]) -> io::Result<()> {
        let _turn = self.shutting_out.lock();
        let mut all = self.shut_out().unwrap_or_default();
        if !expunged.iter().all(|id| all.contains(id)) {
            all.extend(expunged);
            save(&self.dir, SHUT_OUT, serde_json::to_vec(&all)?)?;
        }
        Ok(())
    }
}
