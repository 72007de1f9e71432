//! The keys for one store, which are looked up anew as they change or expire.

use super::profile::ProfileSource;
use super::settings::variable;
use super::transport::Link;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;
use serde::Deserialize;
use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// How long keys from a file are used before it is read again.
const REREAD_AFTER: Duration = Duration::from_secs(1);
/// The least time between two runs of a `credential_process`, and the most that one may take.
const RERUN_AFTER: Duration = Duration::from_secs(5);
const RUN_TIME_MAX: Duration = Duration::from_secs(30);
/// How long before they expire keys are renewed.
const RENEW_BEFORE: Duration = Duration::from_secs(300);
const NAMES: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

pub struct Keys {
    profile: ProfileSource,
    /// Whether keys in the environment come first.
    uses_environment: bool,
    link: Arc<Link>,
    current: Mutex<Found>,
}

struct Found {
    keys: Arc<AwsCredential>,
    at: Instant,
    /// They are kept at least so long, and at most, unless the store refuses them.
    least: Duration,
    most: Duration,
}

/// What a `credential_process` prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Keys {
    /// The error says why there are none.
    pub fn new(profile: ProfileSource, uses_environment: bool, link: &Arc<Link>) -> Result<Self, String> {
        let current = Mutex::new(look_up(&profile, uses_environment)?);
        Ok(Self { profile, uses_environment, link: Arc::clone(link), current })
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Keys")
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Keys {
    type Credential = AwsCredential;

    /// It may block, since each request is polled by the thread that made it.
    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut current = self.current.lock();
        let age = current.at.elapsed();
        if age >= current.least && (self.link.take_refusal() || age >= current.most) {
            match look_up(&self.profile, self.uses_environment) {
                Ok(found) => *current = found,
                Err(why) => {
                    // The old ones may still work, and a file may be in the middle of being replaced.
                    tracing::warn!(why, "a store's keys cannot be renewed");
                    (current.at, current.least, current.most) =
                        (Instant::now(), RERUN_AFTER, RENEW_BEFORE / 10);
                }
            }
        }
        Ok(Arc::clone(&current.keys))
    }
}

fn look_up(source: &ProfileSource, uses_environment: bool) -> Result<Found, String> {
    let profile = source.load().map_err(|error| error.to_string())?;
    let in_environment = NAMES.map(|name| variable(&name.to_uppercase()).filter(|_| uses_environment));
    let in_profile = NAMES.map(|name| profile.get(name).cloned());
    let written =
        [in_environment, in_profile].into_iter().find(|[id, secret, _]| id.is_some() || secret.is_some());

    let (keys, least, most) = match (written, profile.get("credential_process")) {
        (Some([Some(key_id), Some(secret_key), token]), _) => {
            (AwsCredential { key_id, secret_key, token }, REREAD_AFTER, REREAD_AFTER)
        }
        (None, Some(command)) => {
            let printed = run(command)
                .map_err(|why| format!("its credential_process {why}; run it by hand to see more"))?;
            let most = printed.expiration.as_deref().map_or(Duration::MAX, time_to_renewal);
            (
                AwsCredential {
                    key_id: printed.access_key_id,
                    secret_key: printed.secret_access_key,
                    token: printed.session_token,
                },
                RERUN_AFTER,
                most,
            )
        }
        _ => {
            return Err("it has no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put both or a \
                        credential_process in a profile and add ?profile=NAME, or add ?credentials=instance to use \
                        this machine's cloud role".to_owned());
        }
    };
    let is_plain = |key: &String| key.bytes().all(|byte| byte.is_ascii_graphic());
    if ![&keys.key_id, &keys.secret_key].into_iter().chain(&keys.token).all(is_plain) {
        return Err(
            "its credentials hold a blank or a character that is not ASCII; type them again".to_owned()
        );
    }
    Ok(Found { keys: Arc::new(keys), at: Instant::now(), least, most })
}

/// A time that is not in UTC is taken to be near.
fn time_to_renewal(expiration: &str) -> Duration {
    let Ok(time) = humantime::parse_rfc3339(&expiration.replace("+00:00", "Z")) else {
        return RENEW_BEFORE / 5;
    };
    time.duration_since(SystemTime::now()).unwrap_or_default().saturating_sub(RENEW_BEFORE)
}

/// No error quotes what it printed.
fn run(command: &str) -> Result<Printed, String> {
    const OUTPUT_BYTES_MAX: u64 = 1 << 20;
    let failed = |error: std::io::Error| format!("cannot be run: {error}");
    // A file in memory, since a pipe could be kept open by whatever the program leaves behind.
    let output = rustix::fs::memfd_create("keys", rustix::fs::MemfdFlags::CLOEXEC);
    let mut output = std::fs::File::from(output.map_err(|errno| failed(errno.into()))?);
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", command]).stdin(Stdio::null()).stderr(Stdio::null());
    let mut child = shell.stdout(output.try_clone().map_err(failed)?).spawn().map_err(failed)?;

    let started = Instant::now();
    let status = loop {
        match child.try_wait().map_err(failed)? {
            Some(status) => break status,
            None if started.elapsed() > RUN_TIME_MAX => child.kill().map_err(failed)?,
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    };
    if !status.success() {
        return Err(format!("failed with {status}"));
    }
    output.rewind().map_err(failed)?;
    serde_json::from_reader(std::io::BufReader::new(output.take(OUTPUT_BYTES_MAX)))
        .map_err(|_| "did not print keys as JSON".to_owned())
}
