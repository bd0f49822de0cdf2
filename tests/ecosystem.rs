//! Third-party crates over our waits and descriptors: TLS, and DNS records.
#![cfg(unix)]

mod common;
#[path = "../examples/mail/client.rs"]
mod mail_client;
#[path = "../examples/mail/server.rs"]
mod mail_server;

use std::net::UdpSocket;

use anyevent::fd::{Decoder, Queued};
use common::*;
use futures::{AsyncReadExt, AsyncWriteExt};
use futures_rustls::rustls::pki_types::ServerName;
use hickory_resolver::Resolver;
use hickory_resolver::config::{ConnectionConfig, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::{SRV, TXT};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use mail_client::Mail;
use mail_server::{Manner, Server};

on_every_host!(
    tls_round_trips_with_verification,
    queued_works_over_tls,
    a_close_over_tls_is_announced,
    the_mail_client_pipelines_after_starttls,
    the_mail_client_sends_nothing_without_protection,
    srv_and_txt_records_resolve
);

async fn tls_round_trips_with_verification(rig: Rig) -> Result<()> {
    let (acceptor, connector) = mail_server::certify().unwrap();
    let listener = net::Listener::bind(([127, 0, 0, 1], 0).into())?;
    let _server = listener.watch(move |connection| {
        let handshake = acceptor.accept(connection.unwrap());
        spawn(async {
            let (mut secure, mut request) = (handshake.await?, Vec::new());
            secure.read_to_end(&mut request).await?;
            secure.write_all(&request.to_ascii_uppercase()).await?;
            secure.close().await
        });
    })?;
    let exchange = async |name: &'static str| {
        let connection = net::connect_to([listener.local_addr()?]).await?;
        let (mut secure, mut reply) = (
            connector.connect(ServerName::try_from(name).unwrap(), connection).await?,
            String::new(),
        );
        secure.write_all("secret".repeat(100_000).as_bytes()).await?;
        secure.close().await?;
        secure.read_to_string(&mut reply).await.map(|_| reply)
    };
    assert!(rig.get(exchange("localhost")).await? == "SECRET".repeat(100_000));
    let impostor = rig.get(exchange("other.test")).await.unwrap_err();
    assert!(impostor.to_string().contains("not valid for name"), "{impostor}");
    Ok(())
}

async fn queued_works_over_tls(rig: Rig) -> Result<()> {
    let ((acceptor, connector), listener) =
        (mail_server::certify().unwrap(), net::Listener::bind_endpoint("127.0.0.1:0")?);
    let _server = listener.watch(move |connection| {
        spawn(acceptor.accept(connection.unwrap())).on_ready(|secure| {
            let link = Queued::new(secure.unwrap().unwrap()).unwrap();
            link.on_read(Decoder::line(), |link, line| link.push_write(line.to_ascii_uppercase()));
            link.on_end(|link| link.push_write(vec![b'.'; 1 << 20]));
            link.detach();
        });
    })?;
    let connection = rig.get(net::connect_to([listener.local_addr()?])).await?;
    let name = ServerName::try_from("localhost").unwrap();
    let link = Queued::new(rig.get(connector.connect(name, connection)).await?)?;
    for length in [1, 100_000] {
        link.push_write("secret".repeat(length) + "\r\n");
        let reply = rig.get(link.read(Decoder::exact(6 * length))).await?;
        assert!(reply == b"SECRET".repeat(length));
    }
    // TLS takes an end for an error, unless each side has announced it.
    link.push_shutdown();
    assert_eq!(rig.get(link.read(Decoder::to_end())).await?.len(), 1 << 20);
    Ok(())
}

async fn a_close_over_tls_is_announced(rig: Rig) -> Result<()> {
    let (acceptor, connector) = mail_server::certify().unwrap();
    for (length, is_sending) in
        [(0, false), (5, false), (5, true), (3 << 20, false), (3 << 20, true)]
    {
        let ((ours, theirs), name) = (tcp_pair(), ServerName::try_from("localhost").unwrap());
        let (ours, theirs) = (fd::Handle::new(ours)?, fd::Handle::new(theirs)?);
        let both =
            futures::future::try_join(connector.connect(name, ours), acceptor.accept(theirs));
        let (ours, mut theirs) = rig.get(both).await?;
        let link = Queued::new(ours)?;
        link.push_write(pattern(length));
        link.close();
        let mut bytes = Vec::new();
        for _ in 0..3 * usize::from(is_sending) {
            rig.get(theirs.write_all(b"more")).await?;
        }
        // Without a `close_notify` this is an error.
        rig.get(theirs.read_to_end(&mut bytes)).await?;
        assert!(bytes == pattern(length));
    }
    Ok(())
}

async fn the_mail_client_pipelines_after_starttls(rig: Rig) -> Result<()> {
    let mut deliveries = Log::new();
    let server = Server::start(Manner::Honest, deliveries.writer()).unwrap();
    let text = format!("Subject: Dots\n\n.\n..two\n{}", "a long line\n".repeat(20_000));
    let mail =
        Mail { from: "a@example.org", to: &["nobody@example.org", "b@example.org"], text: &text };
    let refused =
        rig.get(mail_client::send(&server.endpoint, "localhost", &server.trust, &mail)).await?;
    assert_eq!(refused, ["nobody@example.org"]);
    let (recipients, lines) = deliveries.next(rig).await;
    assert!(recipients == ["b@example.org"] && lines.iter().eq(text.lines()));

    let mail = Mail { to: &["nobody@example.org"], ..mail };
    let refusal =
        rig.get(mail_client::send(&server.endpoint, "localhost", &server.trust, &mail)).await;
    assert!(refusal.unwrap_err().to_string().contains("554 no recipient"));
    Ok(())
}

async fn the_mail_client_sends_nothing_without_protection(rig: Rig) -> Result<()> {
    let mail = Mail { from: "a@example.org", to: &["b@example.org"], text: "secret" };
    let cases = [
        (Manner::HidesTls, "localhost", "does not offer TLS"),
        (Manner::InjectsAReply, "localhost", "without protection"),
        (Manner::Honest, "other.test", "not valid for name"),
    ];
    for (manner, name, words) in cases {
        let server = Server::start(manner, |_| unreachable!()).unwrap();
        let failure =
            rig.get(mail_client::send(&server.endpoint, name, &server.trust, &mail)).await;
        let failure = failure.unwrap_err().to_string();
        assert!(failure.contains(words), "{failure}");
    }
    Ok(())
}

/// A DNS server on the current loop, so that it answers only if the wait serves that loop.
fn name_server() -> Result<(Watcher, u16)> {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0")?);
    let port = socket.local_addr()?.port();
    let watcher = Io::readable(socket.clone()).watch(move |_| {
        let mut packet = [0; 1500];
        let (count, peer) = socket.recv_from(&mut packet).unwrap();
        let request = Message::from_vec(&packet[..count]).unwrap();
        let question = request.queries[0].clone();
        let data = match question.query_type() {
            RecordType::SRV => {
                RData::SRV(SRV::new(10, 5, 5222, "chat.example.test.".parse().unwrap()))
            }
            _ => RData::TXT(TXT::try_new([&b"v=spf1 -all"[..]].into_iter()).unwrap()),
        };
        let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
        reply.add_answer(Record::from_rdata(question.name().clone(), 60, data)).add_query(question);
        socket.send_to(&reply.to_vec().unwrap(), peer).unwrap();
    })?;
    Ok((watcher, port))
}

async fn srv_and_txt_records_resolve(rig: Rig) -> Result<()> {
    let (_server, port) = name_server()?;
    let mut udp = ConnectionConfig::udp();
    udp.port = port;
    let servers = vec![NameServerConfig::new([127, 0, 0, 1].into(), true, vec![udp])];
    let config = ResolverConfig::from_parts(None, Vec::new(), servers);
    let look_up = async move {
        let resolver =
            Resolver::builder_with_config(config, TokioRuntimeProvider::default()).build().unwrap();
        let found = [
            resolver.srv_lookup("_xmpp._tcp.example.test.").await,
            resolver.txt_lookup("example.test.").await,
        ];
        found.map(|lookup| lookup.unwrap().answers()[0].data.to_string())
    };
    // Async code on a host that is not tokio has tokio's futures run by `spawn`.
    let records = if rig.blocking { await_value(look_up)? } else { spawn(look_up).await? };
    assert_eq!(records, ["10 5 5222 chat.example.test.", "v=spf1 -all"]);
    Ok(())
}
