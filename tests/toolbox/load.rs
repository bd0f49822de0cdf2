//! Much data, many children and many connections.

use std::io::{BufRead, BufReader, Write};

use anyevent::process::{Input, Sink};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::common::*;

on_some_hosts!(alone: a_hundred_megabytes_stream_in_flat_memory, many_children_at_once, five_thousand_connections);

/// Wine takes each of these calls to a server process, and is that much slower.
const SCALE: usize = if cfg!(windows) { 15 } else { 1 };

async fn a_hundred_megabytes_stream_in_flat_memory(rig: Rig) -> Result<()> {
    const CHUNK: usize = 50_000;
    const TOTAL: usize = 2000 / SCALE * CHUNK;
    let pattern: Arc<[u8]> = (0..2 * CHUNK).map(|at| (at % CHUNK / 500) as u8).collect();
    let checker = || {
        let (pattern, seen) = (pattern.clone(), Arc::new(AtomicUsize::new(0)));
        let total = seen.clone();
        let check = move |bytes: &[u8]| {
            for piece in bytes.chunks(CHUNK) {
                assert!(pattern[seen.fetch_add(piece.len(), SeqCst) % CHUNK..].starts_with(piece));
            }
        };
        (Sink::callback(check), total)
    };
    let ((out, from_out), (err, from_err)) = (checker(), checker());
    let mut chunks = std::iter::repeat_n(pattern[..CHUNK].to_vec(), TOTAL / CHUNK);
    let (_ticker, ticks) = ticker()?;
    #[cfg(unix)]
    let before = status("VmHWM");
    let command = act("tee").stdin(Input::from_fn(move || chunks.next()));
    assert!(rig.get(command.stdout(out).stderr(err)).await?.status.success());
    assert_eq!([from_out.load(SeqCst), from_err.load(SeqCst)], [TOTAL; 2]);
    assert!(ticks.get() >= 3, "{ticks:?}");
    #[cfg(unix)]
    assert!(status("VmHWM") < before + 10_000);
    Ok(())
}

async fn many_children_at_once(rig: Rig) -> Result<()> {
    allow_descriptors(4000);
    // Windows cannot wait for more than 64 in one call.
    let count = (500 / SCALE).max(70);
    // None can end until all have started.
    let (gate, opener) = std::io::pipe()?;
    let start = |n| act(&format!("cat; say {n}")).stdin(Input::fd(gate.try_clone()?)).spawn();
    let processes = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    let pids: Vec<_> = processes.iter().map(process::Process::pid).collect();
    drop(opener);
    let outputs = rig.get(futures::future::try_join_all(processes)).await?;
    assert!(
        outputs
            .into_iter()
            .map(|output| output.stdout)
            .eq((0..count).map(|n| format!("{n}\n").into_bytes()))
    );
    assert!(!pids.into_iter().any(is_unreaped));
    Ok(())
}

async fn five_thousand_connections(rig: Rig) -> Result<()> {
    allow_descriptors(10_200);
    let listener = net::Listener::bind("127.0.0.1:0".parse().unwrap())?;
    let address = listener.local_addr()?;
    let _server = listener.watch(|connection| {
        let mut connection = connection.unwrap();
        spawn(async move {
            let mut buffer = [0; 16];
            while let count @ 1.. = connection.read(&mut buffer).await? {
                connection.write_all(&buffer[..count]).await?;
            }
            std::io::Result::Ok(())
        });
    })?;
    let clients = background::run(move || {
        let mut clients = Vec::new();
        let echo = |mut client: &std::net::TcpStream, n: usize| {
            let mut reply = String::new();
            client.write_all(format!("{n}\n").as_bytes())?;
            BufReader::with_capacity(16, client)
                .read_line(&mut reply)
                .map(|_| assert_eq!(reply, format!("{n}\n")))
        };
        for n in 0..5000 / SCALE {
            clients.push(std::net::TcpStream::connect(address)?);
            // Now and then, so that the backlog cannot overflow.
            (n % 100 == 0).then(|| echo(&clients[n], n)).transpose()?;
        }
        clients.iter().zip(0..).try_for_each(|(client, n)| echo(client, n))?;
        // A reset, so that no port is left in `TIME_WAIT`.
        clients.iter().try_for_each(|client| socket2::SockRef::from(client).set_linger(Some(ZERO)))
    });
    Ok(rig.get(clients).await??)
}
