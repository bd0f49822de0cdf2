//! Just enough of a mail server, in callbacks. It knows every address but `nobody`.
//!
//! It answers `MAIL` and `RCPT` only once `DATA` has come, so a client that does not pipeline gets nowhere.

use std::error::Error;
use std::sync::Arc;

use anyevent::fd::{Decoder, Queued};
use anyevent::{Watcher, net, spawn};
use futures_rustls::rustls::crypto::ring;
use futures_rustls::rustls::pki_types::PrivateKeyDer;
use futures_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use futures_rustls::{TlsAcceptor, TlsConnector};

/// The second and third are what an attacker between client and server would make of it.
#[derive(Clone, Copy, PartialEq)]
#[allow(dead_code, reason = "only the tests misbehave")]
pub enum Manner {
    Honest,
    HidesTls,
    InjectsAReply,
}

/// The recipients and the lines of a mail.
pub type Delivery = (Vec<String>, Vec<String>);
type Deliver = Arc<dyn Fn(Delivery) + Send + Sync>;

pub struct Server {
    pub endpoint: String,
    /// It accepts this server's certificate, which is for `localhost`.
    pub trust: TlsConnector,
    _listening: Watcher,
}

impl Server {
    pub fn start(
        manner: Manner,
        deliver: impl Fn(Delivery) + Send + Sync + 'static,
    ) -> Result<Self, Box<dyn Error>> {
        let ((acceptor, trust), deliver) = (certify()?, Arc::new(deliver));
        let listener = net::Listener::bind_endpoint("127.0.0.1:0")?;
        let listening = listener.watch(move |socket| match socket.and_then(Queued::new) {
            Ok(link) => serve_in_plain(link, manner, acceptor.clone(), deliver.clone()),
            Err(error) => eprintln!("{error}"),
        })?;
        Ok(Self { endpoint: listener.local_addr()?.to_string(), trust, _listening: listening })
    }
}

/// Both sides of TLS, with a new certificate for `localhost`.
pub fn certify() -> Result<(TlsAcceptor, TlsConnector), Box<dyn Error>> {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
    let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
    #[expect(deprecated, reason = "the provider that rustls prefers takes minutes to build")]
    let provider = Arc::new(ring::default_provider());
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key)?;
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone())?;
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok((Arc::new(server).into(), Arc::new(client).into()))
}

fn serve_in_plain(link: Queued, manner: Manner, acceptor: TlsAcceptor, deliver: Deliver) {
    link.push_write("220 localhost\r\n");
    link.on_error(|_, error| eprintln!("{error}"));
    link.on_read(Decoder::line(), move |link, line| match &line[..] {
        b"EHLO localhost" if manner == Manner::HidesTls => link.push_write("250 localhost\r\n"),
        b"EHLO localhost" => link.push_write("250-localhost\r\n250 STARTTLS\r\n"),
        b"STARTTLS" => {
            link.push_write("220 go ahead\r\n");
            if manner == Manner::InjectsAReply {
                link.push_write("250-localhost\r\n250 PIPELINING\r\n");
            }
            let (taken, acceptor, deliver) = (link.take_io(), acceptor.clone(), deliver.clone());
            let handshake = async move { Queued::new(acceptor.accept(taken.await?).await?) };
            spawn(handshake).on_ready(|link| match link.and_then(|link| link) {
                Ok(link) => serve_in_tls(link, deliver),
                Err(error) => eprintln!("{error}"),
            });
        }
        _ => link.push_write("530 use STARTTLS first\r\n"),
    });
    link.detach();
}

fn serve_in_tls(link: Queued, deliver: Deliver) {
    let (mut held_back, mut recipients, mut text) = (String::new(), Vec::new(), None::<Vec<_>>);
    link.on_error(|_, error| eprintln!("{error}"));
    link.on_read(Decoder::line(), move |link, line| {
        let line = String::from_utf8_lossy(&line);
        if let Some(lines) = text.take_if(|_| line == ".") {
            deliver((std::mem::take(&mut recipients), lines));
            return link.push_write("250 delivered\r\n");
        } else if let Some(lines) = &mut text {
            return lines.push(line.strip_prefix('.').unwrap_or(&line).to_owned());
        }
        let (verb, rest) = line.split_once(' ').unwrap_or((&line, ""));
        held_back += match verb {
            "EHLO" => "250-localhost\r\n250 PIPELINING\r\n",
            "MAIL" => "250 ok\r\n",
            "RCPT" if rest.starts_with("TO:<nobody@") => "550 no such user\r\n",
            "RCPT" => {
                recipients.push(rest.trim_start_matches("TO:").trim_matches(['<', '>']).to_owned());
                "250 ok\r\n"
            }
            "DATA" if recipients.is_empty() => "554 no recipient\r\n",
            "DATA" => {
                text = Some(Vec::new());
                "354 go ahead\r\n"
            }
            "QUIT" => "221 bye\r\n",
            _ => "500 unknown\r\n",
        };
        if !matches!(verb, "MAIL" | "RCPT") {
            link.push_write(std::mem::take(&mut held_back));
        }
        if verb == "QUIT" {
            link.close();
        }
    });
    link.detach();
}
