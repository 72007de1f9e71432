//! HTTP to one store: deadlines that measure progress, and retries.
//!
//! Every request may be repeated, since a name is only ever given the same bytes.

use super::errors::{is_certificate_error, tag};
use bytes::Bytes;
use futures_util::future::{Either, select};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const CONNECT_MAX: Duration = Duration::from_secs(3);
/// TCP retransmits ever more rarely, so a new connection notices far sooner that a link is back.
const UNACKNOWLEDGED_MAX: Duration = Duration::from_secs(30);
/// How long a request may move no byte. On a slow link, what the kernel has buffered takes this long to leave.
const STALL_MAX: Duration = Duration::from_secs(120);
/// How long a request is repeated after its first failure.
const RETRY_FOR: Duration = Duration::from_secs(5);
/// An upload is handed over in pieces, each of which shows progress.
const PIECE_BYTES: usize = 16 << 10;
/// More than any object or page of a listing.
const ANSWER_BYTES_MAX: usize = 64 << 20;

/// What the requests to one store have in common.
#[derive(Debug, Default)]
pub struct Link {
    /// The pieces of objects that were sent or received.
    steps: AtomicU64,
    /// Set from a request that was given up to the next that is answered. Meanwhile none is repeated.
    is_down: AtomicBool,
    /// Set by an answer that may mean that the keys are no longer valid.
    were_keys_refused: AtomicBool,
}

impl Link {
    pub fn steps(&self) -> u64 {
        self.steps.load(Relaxed)
    }

    /// Whether that has happened since the last call.
    pub fn take_refusal(&self) -> bool {
        self.were_keys_refused.swap(false, Relaxed)
    }
}

#[derive(Clone, Debug)]
pub struct Transport {
    http: reqwest::Client,
    link: Arc<Link>,
}

/// An answer that has arrived whole.
struct Answer {
    head: reqwest::Response,
    body: Vec<Bytes>,
}

impl Answer {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body.concat()).into_owned()
    }

    fn asks_for_retry(&self) -> bool {
        match self.head.status().as_u16() {
            408 | 429 | 500 | 502..=504 => true,
            400 => tag(&self.text(), "Code") == Some("RequestTimeout"),
            _ => false,
        }
    }

    fn into_response(mut self) -> HttpResponse {
        let frames = self.body.into_iter().map(|bytes| Ok(Frame::data(bytes)));
        let mut response =
            HttpResponse::new(HttpResponseBody::new(StreamBody::new(futures_util::stream::iter(frames))));
        *response.status_mut() = self.head.status();
        *response.headers_mut() = std::mem::take(self.head.headers_mut());
        response
    }
}

/// A listing that lacks entries must not pass for whole.
fn ensure_whole_listing(text: &str) -> io::Result<()> {
    let has_token = tag(text, "NextContinuationToken").is_some_and(|token| !token.is_empty());
    let is_closed = text.contains("</ListBucketResult>")
        || text.contains("<ListBucketResult")
            && text.trim_end().ends_with("/>")
            && !text.contains("<Contents");
    if !is_closed {
        Err(io::Error::other("its listing is broken"))
    } else if tag(text, "IsTruncated") == Some("true") && !has_token {
        Err(io::Error::other("its listing is cut short, and does not say where to go on"))
    } else {
        Ok(())
    }
}

impl Transport {
    /// With `authorities`, only those are trusted, and not the system's.
    pub fn new(link: &Arc<Link>, authorities: Option<Vec<reqwest::Certificate>>) -> reqwest::Result<Self> {
        #[allow(deprecated)] // Only for lacking post-quantum key exchange.
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("regenfs/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_MAX)
            .tcp_user_timeout(UNACKNOWLEDGED_MAX)
            .pool_max_idle_per_host(16)
            .http1_only()
            // A redirect would lead to an endpoint that nobody has configured.
            .redirect(reqwest::redirect::Policy::none());
        if let Some(authorities) = authorities {
            builder = builder.tls_certs_only(authorities);
        }
        Ok(Self { http: builder.build()?, link: Arc::clone(link) })
    }

    async fn attempt(&self, request: &HttpRequest) -> io::Result<Answer> {
        let moved = Arc::new(AtomicU64::new(0));
        let stalled = async {
            let (mut seen, mut since) = (0, Instant::now());
            while since.elapsed() < STALL_MAX {
                tokio::time::sleep(Duration::from_secs(1)).await;
                if std::mem::replace(&mut seen, moved.load(Relaxed)) != seen {
                    since = Instant::now();
                }
            }
        };
        match select(pin!(self.exchange(request, &moved)), pin!(stalled)).await {
            Either::Left((answer, _)) => answer,
            Either::Right(_) => Err(io::Error::other("it has stopped sending and receiving")),
        }
    }

    async fn exchange(&self, request: &HttpRequest, moved: &Arc<AtomicU64>) -> io::Result<Answer> {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type="));
        let (link, moved) = (Arc::clone(&self.link), Arc::clone(moved));
        let step = move || {
            moved.fetch_add(1, Relaxed);
            // A store that answers probes may still hang on all else.
            link.steps.fetch_add((!is_listing).into(), Relaxed);
        };

        let mut outgoing = self
            .http
            .request(request.method().clone(), request.uri().to_string())
            .headers(request.headers().clone());
        // Not `is_empty`, which the crate gets backwards for an object's body.
        if request.body().content_length() > 0 {
            let whole = request.body().clone().collect().await.map_err(io::Error::other)?.to_bytes();
            let (len, step) = (whole.len(), step.clone());
            let pieces = (0..len).step_by(PIECE_BYTES).map(move |at| {
                step();
                Ok::<_, io::Error>(Frame::data(whole.slice(at..len.min(at + PIECE_BYTES))))
            });
            outgoing =
                outgoing.body(reqwest::Body::wrap(StreamBody::new(futures_util::stream::iter(pieces))));
        }

        let head = outgoing.send().await.map_err(io::Error::other)?;
        let (mut answer, mut len) = (Answer { head, body: Vec::new() }, 0);
        while let Some(piece) = answer.head.chunk().await.map_err(io::Error::other)? {
            step();
            len += piece.len();
            if len > ANSWER_BYTES_MAX {
                return Err(io::Error::other("its answer does not end"));
            }
            answer.body.push(piece);
        }
        if is_listing && answer.head.status().is_success() {
            ensure_whole_listing(&answer.text())?;
        }
        Ok(answer)
    }

    async fn repeat(self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (mut first_failure, mut pause) = (None, Duration::from_millis(50));
        loop {
            let result = self.attempt(&request).await;
            let has_failed =
                result.as_ref().map_or_else(|error| !is_certificate_error(error), Answer::asks_for_retry);
            let is_time_up =
                has_failed && first_failure.get_or_insert_with(Instant::now).elapsed() >= RETRY_FOR;
            if !has_failed || is_time_up || self.link.is_down.load(Relaxed) {
                self.link.is_down.store(has_failed, Relaxed);
                let answer = result.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
                if matches!(answer.head.status().as_u16(), 400 | 401 | 403) {
                    self.link.were_keys_refused.store(true, Relaxed);
                }
                return Ok(answer.into_response());
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Duration::from_millis(500));
        }
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Beside the connection's own task. On the caller's thread, each piece would cost two switches.
        // The set ends the task if the caller gives up.
        let mut task = tokio::task::JoinSet::new();
        task.spawn(self.clone().repeat(request));
        match task.join_next().await {
            Some(Ok(result)) => result,
            _ => Err(HttpError::new(HttpErrorKind::Unknown, io::Error::other("the request was broken off"))),
        }
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
