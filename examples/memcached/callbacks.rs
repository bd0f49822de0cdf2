//! Step one: memcached's text protocol in callbacks. Requests are pipelined, because each queues its
//! write and the read of its reply, and returns.

use std::io;

use anyevent::fd::{Decoder, Queued};
use anyevent::{Error, ErrorKind, Guard, Result, net, postpone};

/// Threads that share a client must not begin requests at the same time.
pub struct Client(pub Queued);

impl Client {
    pub fn connect(endpoint: &str, done: impl FnOnce(Result<Self>) + Send + 'static) -> Guard {
        let connect = net::connect_endpoint(endpoint).prepare(|socket| socket.set_nodelay(true));
        connect.on_ready_guarded(|socket| done(socket.and_then(Queued::new).map(Self::new)))
    }

    pub fn new(link: Queued) -> Self {
        link.set_read_timeout(Some(std::time::Duration::from_secs(30)));
        // Each request gets the error from its own read.
        link.on_error(|_, _| {});
        Self(link)
    }

    pub fn set(&self, key: &str, value: &[u8], done: impl FnOnce(Result<()>) + Send + 'static) {
        match set_request(key, value) {
            Ok(request) => self.0.push_write(request),
            Err(error) => return fail_later(error, done),
        }
        self.0.push_read_line(|_, reply| done(reply.and_then(|reply| expect(&reply, "STORED"))));
    }

    pub fn get(&self, key: &str, done: impl FnOnce(Result<Option<Vec<u8>>>) + Send + 'static) {
        match get_request(key) {
            Ok(request) => self.0.push_write(request),
            Err(error) => return fail_later(error, done),
        }
        self.0.push_read_line(|link, header| match header.and_then(|it| value_length(&it)) {
            // The value is counted, and may have line ends in it. It comes before any later reply.
            Ok(Some(length)) => {
                link.unshift_read(Decoder::exact(length + TRAILER.len()), |_, rest| {
                    done(rest.and_then(without_trailer).map(Some));
                })
            }
            missing_or_failed => done(missing_or_failed.map(|_| None)),
        });
    }
}

/// A callback is never called before its request has returned.
fn fail_later<T>(error: Error, done: impl FnOnce(Result<T>) + Send + 'static) {
    postpone(|| done(Err(error))).unwrap_or_else(|error| eprintln!("{error}"));
}

/// What follows a value.
pub const TRAILER: &[u8] = b"\r\nEND\r\n";

fn checked(key: &str) -> Result<&str> {
    match (1..=250).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(key),
        false => Err(Error::new(ErrorKind::InvalidInput, format!("{key:?} cannot be a key"))),
    }
}

pub fn set_request(key: &str, value: &[u8]) -> Result<Vec<u8>> {
    let header = format!("set {} 0 0 {}\r\n", checked(key)?, value.len());
    Ok([header.as_bytes(), value, b"\r\n"].concat())
}

pub fn get_request(key: &str) -> Result<String> {
    Ok(format!("get {}\r\n", checked(key)?))
}

/// Reads `VALUE <key> <flags> <length>`, or the `END` that says that there is none.
pub fn value_length(header: &[u8]) -> Result<Option<usize>> {
    let text = String::from_utf8_lossy(header);
    let length =
        text.strip_prefix("VALUE ").and_then(|it| it.rsplit(' ').next()?.parse::<u32>().ok());
    length.map_or_else(|| expect(header, "END").map(|()| None), |length| Ok(Some(length as usize)))
}

pub fn without_trailer(mut rest: Vec<u8>) -> Result<Vec<u8>> {
    let trailer = rest.split_off(rest.len() - TRAILER.len());
    expect(&trailer, "\r\nEND\r\n").map(|()| rest)
}

pub fn expect(reply: &[u8], wanted: &str) -> Result<()> {
    if reply == wanted.as_bytes() {
        return Ok(());
    }
    Err(Error::io("the server refused", io::Error::other(reply.escape_ascii().to_string())))
}
