//! The client: SMTP with STARTTLS (RFC 3207) and pipelining (RFC 2920).

use std::io::{self, ErrorKind::InvalidData};
use std::time::Duration;

use anyevent::fd::{Decoder, Queued};
use anyevent::{CondVar, net};
use futures_rustls::TlsConnector;
use futures_rustls::rustls::pki_types::ServerName;

const TIMEOUT: Duration = Duration::from_secs(300);

pub struct Mail<'a> {
    pub from: &'a str,
    pub to: &'a [&'a str],
    /// The header, an empty line and the body.
    pub text: &'a str,
}

struct Reply {
    code: u16,
    /// Each line's text, without the code.
    lines: Vec<String>,
}

impl Reply {
    /// Every line but the last has a hyphen after its code.
    fn decoder() -> Decoder<Self> {
        Decoder::new(|bytes, _| {
            let (mut lines, mut length) = (Vec::new(), 0);
            for line in
                bytes.split_inclusive(|&byte| byte == b'\n').filter(|it| it.ends_with(b"\n"))
            {
                length += line.len();
                let code = line.get(..3).and_then(|code| str::from_utf8(code).ok()?.parse().ok());
                let code =
                    code.ok_or_else(|| io::Error::new(InvalidData, "a reply has no code"))?;
                lines.push(String::from_utf8_lossy(&line[4..]).trim_end().to_owned());
                if line[3] != b'-' {
                    return Ok(Some((Self { code, lines }, length)));
                }
            }
            Ok(None)
        })
        .limit(16 << 10)
    }

    fn expect(self, code: u16) -> io::Result<Self> {
        if self.code == code {
            return Ok(self);
        }
        Err(io::Error::other(format!("the server said: {} {}", self.code, self.lines.join(" "))))
    }

    fn offers(&self, extension: &str) -> bool {
        self.lines[1..].iter().any(|line| line.eq_ignore_ascii_case(extension))
    }
}

/// Sends the command now. Several can be sent before any reply is awaited.
fn command(link: &Queued, command: &str) -> CondVar<Reply> {
    link.request(format!("{command}\r\n"), Reply::decoder())
}

fn configured(link: Queued) -> Queued {
    link.set_read_timeout(Some(TIMEOUT));
    link.set_write_timeout(Some(TIMEOUT));
    // Each failure also reaches the command that it concerns.
    link.on_error(|_, _| {});
    link
}

async fn connect(endpoint: &str, name: &str, tls: &TlsConnector) -> io::Result<Queued> {
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    let link = configured(Queued::new(net::connect_endpoint(endpoint).await?)?);
    link.read(Reply::decoder()).await?.expect(220)?;
    if !command(&link, "EHLO localhost").await?.expect(250)?.offers("STARTTLS") {
        return Err(io::Error::other("the server does not offer TLS"));
    }
    command(&link, "STARTTLS").await?.expect(220)?;
    if !link.unread().is_empty() {
        return Err(io::Error::new(InvalidData, "more came without protection after STARTTLS"));
    }
    Ok(configured(Queued::new(tls.connect(name, link.take_io().await?).await?)?))
}

/// Sends `mail` to the server at `endpoint`, whose certificate must be for `name`. Returns the recipients
/// that the server has refused.
pub async fn send<'a>(
    endpoint: &str,
    name: &str,
    tls: &TlsConnector,
    mail: &Mail<'a>,
) -> io::Result<Vec<&'a str>> {
    if mail.to.iter().chain([&mail.from]).any(|address| address.contains(['\r', '\n', '>'])) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "an address is malformed"));
    }
    let link = connect(endpoint, name, tls).await?;
    if !command(&link, "EHLO localhost").await?.expect(250)?.offers("PIPELINING") {
        return Err(io::Error::other("the server does not offer pipelining"));
    }

    let sender = command(&link, &format!("MAIL FROM:<{}>", mail.from));
    let recipients: Vec<_> =
        mail.to.iter().map(|to| command(&link, &format!("RCPT TO:<{to}>"))).collect();
    let data = command(&link, "DATA");
    sender.await?.expect(250)?;
    let mut refused = Vec::new();
    for (&recipient, reply) in mail.to.iter().zip(recipients) {
        if reply.await?.code / 100 != 2 {
            refused.push(recipient);
        }
    }
    data.await?.expect(354)?;

    // A line with only a dot ends the text, so each dot that begins a line is doubled.
    let stuffed =
        |line: &str| format!("{}{line}\r\n", if line.starts_with('.') { "." } else { "" });
    link.push_write(mail.text.lines().map(stuffed).collect::<String>());
    let (accepted, farewell) = (command(&link, "."), command(&link, "QUIT"));
    accepted.await?.expect(250)?;
    // The mail is the server's by now, however the farewell goes.
    drop(farewell.await);
    Ok(refused)
}
