//! The files that hold this host's private key and its links' pre-shared keys. No key leaves here but for the dataplane.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;
use std::sync::Arc;

use slimwire_dataplane::{Dataplane, Finding};
use slimwire_links::trunk::protection::{Identity, PublicKey, SecretKey};
use zeroize::Zeroizing;

use crate::config::{Config, IdentityTable, Invalid, KeyedFields, Name, Secrets, Section};
use crate::refusal::{Error, Refusal};

const MAKE_A_KEY: &str = "write one as `head -c 32 /dev/urandom | base64` does";

/// The public key of the host that has this config file. The private key is made if there is none yet.
pub fn public_key(config: &Path, warn: impl FnMut(String)) -> Result<PublicKey, Error> {
    let table = IdentityTable::load(config).map_err(Refusal::from)?;
    Ok(private_key(&table, warn)?.public_key())
}

/// The private key is read, and its threads are started, only once a link needs them.
#[derive(Clone)]
pub(crate) struct Keyring {
    table: IdentityTable,
    identity: Option<Arc<Identity>>,
}

impl Keyring {
    pub(crate) fn new(table: IdentityTable) -> Self {
        Self { table, identity: None }
    }

    pub(crate) fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    /// The keyring that a reloaded config gives. It has the same identity, unless the private key has changed.
    pub(crate) fn reloaded(&self, table: IdentityTable, dataplane: &Dataplane) -> Result<Self, Refusal> {
        let Some(old) = &self.identity else { return Ok(Self::new(table)) };
        // To make a new key here would cut every site off.
        let key = read(&table.private_key_file, log)?;
        let identity =
            if key.public_key() == old.public_key() { old.clone() } else { start(key, dataplane)? };
        Ok(Self { table, identity: Some(identity) })
    }

    pub(crate) fn secrets_for(
        &mut self,
        link: &KeyedFields<'_>,
        dataplane: &Dataplane,
    ) -> Result<Secrets, Refusal> {
        let identity = match &self.identity {
            Some(identity) => identity,
            None => self.identity.insert(start(private_key(&self.table, log)?, dataplane)?),
        };
        check_is_not_ours(link, identity.public_key())?;
        let preshared = preshared_key(&self.table, link, Some(identity.public_key()), log)?;
        Ok(Secrets { identity: identity.clone(), preshared })
    }
}

/// What is wrong with the key files of these links of a config. It makes no key.
pub(crate) fn check<'a>(
    config: &Config,
    links: impl Iterator<Item = (&'a Name, KeyedFields<'a>)>,
) -> Vec<Finding> {
    let (table, mut links) = (&config.identity, links.peekable());
    let (mut warnings, mut faults) = (Vec::new(), Vec::new());
    let is_needed = links.peek().is_some() && table.private_key_file.exists();
    let ours = is_needed.then(|| read(&table.private_key_file, |it| warnings.push(it)));
    let ours = ours.and_then(|key| key.map_err(|fault| faults.push(fault)).ok()).map(|key| key.public_key());
    for (name, link) in links {
        faults.extend(
            ours.and_then(|ours| check_is_not_ours(&link, ours).err()).map(|fault| in_link(name, fault)),
        );
        faults.extend(preshared_key(table, &link, ours, |it| warnings.push(it)).err());
    }
    let faults = faults.into_iter().map(|fault| Finding { fatal: true, message: fault.to_string() });
    faults.chain(warnings.into_iter().map(|message| Finding { fatal: false, message })).collect()
}

/// Says which link a fault is in, where several are applied together.
pub(crate) fn in_link(name: &Name, refusal: Refusal) -> Refusal {
    match refusal {
        Refusal::Invalid(fault) => fault.under(name.as_str()).under(Section::Links.key()).into(),
        other => other,
    }
}

fn check_is_not_ours(link: &KeyedFields<'_>, ours: PublicKey) -> Result<(), Refusal> {
    let fault = || {
        Invalid::at(
            "public_key",
            "this is this host's own key",
            "paste what `slimwire key` prints at the far end",
        )
    };
    if link.public_key == ours { Err(fault().into()) } else { Ok(()) }
}

fn start(key: SecretKey, dataplane: &Dataplane) -> Result<Arc<Identity>, Refusal> {
    tracing::info!("this host's public key is {}", key.public_key());
    Ok(dataplane.start_identity(key)?)
}

fn log(warning: String) {
    tracing::warn!("{warning}");
}

fn private_key(table: &IdentityTable, warn: impl FnMut(String)) -> Result<SecretKey, Refusal> {
    let path = &table.private_key_file;
    if table.folder.is_none() && path.is_relative() {
        return Ok(SecretKey::random());
    }
    if !path.exists()
        && let Err(cause) = create(path)
        && cause.kind() != io::ErrorKind::AlreadyExists
    {
        return Err(unusable(path, cause, "run as root, or name another private_key_file in [identity]"));
    }
    read(path, warn)
}

fn preshared_key(
    table: &IdentityTable,
    link: &KeyedFields<'_>,
    ours: Option<PublicKey>,
    warn: impl FnMut(String),
) -> Result<SecretKey, Refusal> {
    let path = link.preshared_key_file.map(|path| table.folder.clone().unwrap_or_default().join(path));
    let Some(path) = path else { return Ok(SecretKey::default()) };
    let key = read(&path, warn)?;
    // Noise §14: it must be a secret, and serve no other purpose.
    if ours.into_iter().chain([link.public_key]).any(|it| key.is_same_as(it) || key.public_key() == it) {
        let cause = "a pre-shared key must not be the private or the public key of either end";
        return Err(unusable(&path, cause, MAKE_A_KEY));
    }
    Ok(key)
}

fn create(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    // A key that root makes in the daemon's folder must be the daemon's.
    let owner = fs::metadata(folder)?;
    let _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
    let written = file.write_all(&SecretKey::random().reveal()).and_then(|()| file.sync_all());
    written.inspect_err(|_| _ = fs::remove_file(path))
}

fn read(path: &Path, mut warn: impl FnMut(String)) -> Result<SecretKey, Refusal> {
    const MAX_LEN: usize = 256;
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_LEN));
    let mut load = || {
        // Opening a pipe would block.
        let mode = Some(fs::metadata(path)?)
            .filter(fs::Metadata::is_file)
            .ok_or(io::Error::other("it is not a file"))?
            .mode();
        File::open(path)?.take(MAX_LEN as u64).read_to_end(&mut bytes).map(|_| mode)
    };
    let mode = load()
        .map_err(|cause| unusable(path, cause, "put the key there, and let the daemon's user read it"))?;
    let key = str::from_utf8(&bytes).unwrap_or_default().trim_start_matches('\u{feff}').parse();
    let key = key.map_err(|cause| unusable(path, cause, MAKE_A_KEY))?;
    if mode & 0o044 != 0 {
        warn(format!("other users may read the key in {}; run chmod 600 on it", path.display()));
    }
    Ok(key)
}

fn unusable(path: &Path, cause: impl ToString, fix: &str) -> Refusal {
    Invalid::new(format!("cannot use the key file {}: {}", path.display(), cause.to_string()), fix).into()
}
