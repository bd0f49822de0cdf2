//! The example's client against a real memcached, at each step of its migration.

#[path = "../common/mod.rs"]
mod common;

#[path = "../../examples/memcached/callbacks.rs"]
mod callbacks;
#[path = "../../examples/memcached/migrated.rs"]
mod migrated;

use common::*;
use futures::future::try_join_all;

on_every_host!(
    callbacks_are_pipelined,
    futures_are_pipelined,
    the_three_steps_share_a_connection,
    a_lost_server_fails_every_request,
);
tests!(blocking_calls_work_in_every_context);

fn server() -> String {
    std::env::var("ANYEVENT_TEST_MEMCACHED").expect("run these tests through .ci/databases")
}

fn new_key() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{}-{}", std::process::id(), NEXT.fetch_add(1, SeqCst))
}

/// Keys, each with a value that looks like a part of the protocol, or is large, or is not stored.
fn entries() -> Vec<(String, Option<Vec<u8>>)> {
    let awkward: [&[u8]; 5] = [b"", b"\r\n", b"a\nb\r", b"\r\nEND\r\n", b"VALUE x 0 1\r\n"];
    let value = |n: usize| match n % 7 {
        5 => None,
        6 => Some(pattern(n * n * 3)),
        at => Some(awkward[at].to_vec()),
    };
    (0..300).map(|n| (new_key(), value(n))).collect()
}

async fn connect(rig: Rig) -> Result<callbacks::Client> {
    rig.get(capture_async(|done| callbacks::Client::connect(&server(), done.callback()))).await?
}

async fn callbacks_are_pipelined(rig: Rig) -> Result<()> {
    let (client, entries, group) = (connect(rig).await?, entries(), Group::new());
    // No reply is read during the hold, so every request is out before the first.
    Loop::current()?.hold(|| {
        for (key, value) in &entries {
            value.iter().for_each(|value| client.set(key, value, Result::unwrap));
            let ticket = group.begin();
            client.get(key, |value| ticket.end(value.unwrap()));
        }
    })?;
    assert!(rig.get(group.finish()).await?.into_iter().eq(entries.into_iter().map(|it| it.1)));
    Ok(())
}

async fn futures_are_pipelined(rig: Rig) -> Result<()> {
    let (client, entries) = (rig.get(migrated::Async::connect(&server())).await?, entries());
    let set = |(key, value): &(String, Option<Vec<u8>>)| Some(client.set(key, value.as_ref()?));
    let sets: Vec<_> = entries.iter().filter_map(set).collect();
    // A reply that nobody awaits does not go to the next request.
    drop(client.get(&entries[6].0));
    let gets: Vec<_> = entries.iter().map(|(key, _)| client.get(key)).collect();
    assert!(rig.get(try_join_all(gets)).await?.into_iter().eq(entries.into_iter().map(|it| it.1)));
    rig.get(try_join_all(sets)).await.map(drop)
}

async fn the_three_steps_share_a_connection(rig: Rig) -> Result<()> {
    let (blocking, key) = (migrated::Blocking(connect(rig).await?), new_key());
    let (awaiting, nested) =
        (migrated::Async(blocking.0.0.clone()), callbacks::Client(blocking.0.0.clone()));
    let refused = blocking.set(&key, &pattern(2 << 20)).unwrap_err();
    assert!(refused.to_string().contains("too large"), "{refused}");
    assert_eq!(blocking.get("a b").unwrap_err().kind(), ErrorKind::InvalidInput);

    // A callback of the old code calls the new blocking code.
    let same = key.clone();
    let read_back = capture_async(|done| {
        blocking.0.set(&key, b"1\r\n", move |set| {
            done.complete(set.and(migrated::Blocking(nested).get(&same)))
        });
    });
    assert_eq!(rig.get(read_back).await?.unwrap(), b"1\r\n");
    assert_eq!(rig.get(awaiting.get(&key)).await?.unwrap(), b"1\r\n");
    Ok(())
}

async fn a_lost_server_fails_every_request(rig: Rig) -> Result<()> {
    let (client, key) = (rig.get(migrated::Async::connect(&server())).await?, new_key());
    assert_eq!(rig.get(client.get(&key)).await?, None);
    client.0.push_write("quit\r\n");
    for request in (0..50).map(|_| client.get(&key)).collect::<Vec<_>>() {
        assert_eq!(rig.get(request).await.unwrap_err().kind(), ErrorKind::Io);
    }
    Ok(())
}

fn blocking_calls_work_in_every_context() -> Result<()> {
    let shared = migrated::Blocking::connect(&server())?;
    in_every_context(move || {
        let (own, key) = (migrated::Blocking::connect(&server())?, new_key());
        own.set(&key, b"\r\nEND\r\n")?;
        assert_eq!(shared.get(&key)?.unwrap(), b"\r\nEND\r\n");
        Ok(())
    })
}
