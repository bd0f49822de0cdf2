//! Steps two and three: the same client for blocking code, and then for async code.

use anyevent::fd::{Decoder, Queued};
use anyevent::{Result, capture, net};

use super::callbacks::{
    self, TRAILER, expect, get_request, set_request, value_length, without_trailer,
};

/// Step two wraps each call in `capture`. The callbacks still do the work, on the same connection.
pub struct Blocking(pub callbacks::Client);

impl Blocking {
    pub fn connect(endpoint: &str) -> Result<Self> {
        capture(|done| callbacks::Client::connect(endpoint, done.callback()))?.map(Self)
    }

    pub fn set(&self, key: &str, value: &[u8]) -> Result<()> {
        capture(|done| self.0.set(key, value, done.callback()))?
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        capture(|done| self.0.get(key, done.callback()))?
    }
}

/// Step three returns each read as a future. A request is queued when it is made, so this pipelines too.
pub struct Async(pub Queued);

impl Async {
    pub async fn connect(endpoint: &str) -> Result<Self> {
        let socket = net::connect_endpoint(endpoint).prepare(|it| it.set_nodelay(true)).await?;
        Ok(Self(callbacks::Client::new(Queued::new(socket)?).0))
    }

    pub fn set(&self, key: &str, value: &[u8]) -> impl Future<Output = Result<()>> + use<> {
        let reply = set_request(key, value).map(|request| self.0.request(request, Decoder::line()));
        async { expect(&reply?.await?, "STORED") }
    }

    pub fn get(&self, key: &str) -> impl Future<Output = Result<Option<Vec<u8>>>> + use<> {
        let reply = get_request(key).map(|request| self.0.request(request, whole_value()));
        async { reply?.await? }
    }
}

/// The header and the value in one read, since other replies' reads may be queued before a task resumes.
fn whole_value() -> Decoder<Result<Option<Vec<u8>>>> {
    let decoder = Decoder::new(|bytes, _| {
        let Some(at) = bytes.windows(2).position(|pair| pair == b"\r\n") else { return Ok(None) };
        let (header, rest) = (&bytes[..at], &bytes[at + 2..]);
        Ok(match value_length(header) {
            Ok(Some(length)) => rest
                .get(..length + TRAILER.len())
                .map(|value| (without_trailer(value.to_vec()).map(Some), at + 2 + value.len())),
            missing_or_failed => Some((missing_or_failed.map(|_| None), at + 2)),
        })
    });
    decoder.limit(64 << 20)
}
