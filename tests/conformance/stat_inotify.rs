//! Paths, where inotify tells of their changes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_some_hosts!(
    creation_change_and_removal_are_seen,
    a_save_by_rename_is_survived,
    the_folders_above_can_go_and_return,
    a_link_above_can_be_pointed_elsewhere,
    every_link_of_a_chain_can_be_pointed_elsewhere,
    a_followed_link_is_swapped_as_in_a_config_map,
    a_followed_link_may_dangle_or_circle,
    a_mount_point_that_inotify_cannot_see_into_is_polled,
    neighbours_are_no_event,
    polling_sees_what_inotify_cannot,
);
lone_tests!(one_inotify_descriptor_serves_a_loop);

/// Watches with the clock stopped, so that no poll can stand in for inotify.
struct Sizes(EventStream<Stat>, Rig, #[allow(dead_code)] VirtualClock);

impl Sizes {
    fn of(rig: Rig, path: &std::path::Path) -> Result<Self> {
        let clock = VirtualClock::pause(&Loop::current()?);
        Ok(Self(Stat::path(path).stream()?, rig, clock))
    }

    /// Waits until the file has this size, or is gone.
    async fn becomes(&mut self, size: Option<u64>) -> Event<Stat> {
        loop {
            let event = self.1.get(self.0.next()).await.unwrap();
            if event.current().map(fs::Metadata::len) == size {
                return event;
            }
        }
    }
}

async fn creation_change_and_removal_are_seen(rig: Rig) -> Result<()> {
    let scratch = Scratch::new();
    let path = scratch.join("file");
    let mut sizes = Sizes::of(rig, &path)?;
    fs::write(scratch.join("new"), "1")?;
    fs::hard_link(scratch.join("new"), &path)?;
    assert!(sizes.becomes(Some(1)).await.previous().is_none());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o606))?;
    assert_eq!(sizes.becomes(Some(1)).await.current().unwrap().permissions().mode() & 0o777, 0o606);
    // Through another name, which only a watch on the file itself can see.
    fs::write(scratch.join("new"), "123")?;
    sizes.becomes(Some(3)).await;
    fs::remove_file(&path)?;
    assert_eq!(sizes.becomes(None).await.previous().map(fs::Metadata::len), Some(3));
    Ok(())
}

async fn a_save_by_rename_is_survived(rig: Rig) -> Result<()> {
    let scratch = Scratch::new();
    let path = scratch.join("file");
    fs::write(&path, "")?;
    let mut sizes = Sizes::of(rig, &path)?;
    for size in 1..4 {
        fs::write(scratch.join("draft"), vec![0; size])?;
        fs::rename(scratch.join("draft"), &path)?;
        sizes.becomes(Some(size as u64)).await;
    }
    fs::write(&path, "in place")?;
    sizes.becomes(Some(8)).await;
    Ok(())
}

async fn the_folders_above_can_go_and_return(rig: Rig) -> Result<()> {
    let scratch = Scratch::new();
    let path = scratch.join("a/b/c/file");
    let mut sizes = Sizes::of(rig, &path)?;
    for round in 1..=6 {
        fs::create_dir_all(scratch.join("a/b/c"))?;
        // The kernel says nothing of a removed folder while it is open.
        let _held = fs::File::open(scratch.join("a/b/c"))?;
        fs::write(&path, vec![0; round])?;
        sizes.becomes(Some(round as u64)).await;
        match round % 3 {
            0 => fs::remove_dir_all(scratch.join("a"))?,
            1 => fs::rename(scratch.join("a/b"), scratch.join(round.to_string()))?,
            _ => fs::remove_dir_all(scratch.join("a/b/c"))?,
        }
        sizes.becomes(None).await;
    }
    Ok(())
}

async fn a_link_above_can_be_pointed_elsewhere(rig: Rig) -> Result<()> {
    let scratch = Scratch::new();
    let mut sizes = Sizes::of(rig, &scratch.join("current/file"))?;
    for release in ["1", "22"] {
        fs::create_dir(scratch.join(release))?;
        fs::write(scratch.join(release).join("file"), release)?;
        std::os::unix::fs::symlink(release, scratch.join("next"))?;
        fs::rename(scratch.join("next"), scratch.join("current"))?;
        sizes.becomes(Some(release.len() as u64)).await;
    }
    Ok(())
}

async fn neighbours_are_no_event(rig: Rig) -> Result<()> {
    let (scratch, mut log) = (Scratch::new(), Log::new());
    fs::write(scratch.join("file"), "text")?;
    let twin = Stat::path(scratch.join("file")).watch(drop)?;
    let _watcher = Stat::path(scratch.join("file")).watch(log.says(()))?;
    drop(twin);
    fs::write(scratch.join("other"), fs::read(scratch.join("file"))?)?;
    assert!(log.rest(rig).await.is_empty());
    fs::remove_file(scratch.join("file"))?;
    log.next(rig).await;
    fails(Stat::path("").wait(), ErrorKind::InvalidInput, &["empty"]);
    Ok(())
}

async fn polling_sees_what_inotify_cannot(rig: Rig) -> Result<()> {
    let clock = VirtualClock::pause(&Loop::current()?);
    let (leave, left) = std::sync::mpsc::channel::<()>();
    let (sender, id) = condvar();
    let thread = std::thread::spawn(move || (sender.send(rustix::thread::gettid()), left.recv()));
    let path = format!("/proc/self/task/{}", rig.get(id).await?.as_raw_pid());
    let mut changes = Stat::path(&path).stream()?;
    let quick = Stat::path(&path).interval(ms(100)).watch(drop)?;
    assert_eq!([changes.watcher().remaining(), quick.remaining()], [Some(secs(5)), Some(ms(100))]);
    drop((leave, quick));
    let _ = thread.join().unwrap();
    clock.set_auto_advance(true);
    while rig.get(changes.next()).await.unwrap().current().is_some() {}
    Ok(())
}

fn one_inotify_descriptor_serves_a_loop() -> Result<()> {
    let (scratch, _current) = (Scratch::new(), Loop::current()?);
    let before = count_entries("/proc/self/fd");
    let watch = |n: u32| Stat::path(scratch.join(n.to_string())).watch(drop);
    let watchers = (0..100).map(watch).collect::<Result<Vec<_>>>()?;
    assert_eq!(count_entries("/proc/self/fd"), before + 1);
    drop(watchers);
    assert_eq!(count_entries("/proc/self/fd"), before);
    Ok(())
}

/// Makes `link` lead to `target`, in one step.
fn point(link: &std::path::Path, target: impl AsRef<std::path::Path>) -> Result<()> {
    let new = link.with_file_name("new");
    std::os::unix::fs::symlink(target, &new)?;
    Ok(fs::rename(new, link)?)
}

/// Has the folders `v1` to `v3`, each with a file `conf` of that size.
fn versions() -> Result<Scratch> {
    let scratch = Scratch::new();
    for size in 1..=3 {
        fs::create_dir(scratch.join(format!("v{size}")))?;
        fs::write(scratch.join(format!("v{size}/conf")), vec![0; size])?;
    }
    Ok(scratch)
}

async fn every_link_of_a_chain_can_be_pointed_elsewhere(rig: Rig) -> Result<()> {
    let (scratch, elsewhere) = (versions()?, Scratch::new());
    point(&scratch.join("live"), "v1")?;
    point(&elsewhere.join("between"), scratch.join("v2/../live"))?;
    point(&scratch.join("current"), elsewhere.join("between"))?;
    let mut sizes = Sizes::of(rig, &scratch.join("current/conf"))?;
    point(&scratch.join("live"), "v2")?;
    sizes.becomes(Some(2)).await;
    point(&elsewhere.join("between"), scratch.join("v3"))?;
    sizes.becomes(Some(3)).await;
    fs::rename(scratch.join("v3"), scratch.join("gone"))?;
    sizes.becomes(None).await;
    fs::rename(scratch.join("v1"), scratch.join("v3"))?;
    sizes.becomes(Some(1)).await;
    Ok(())
}

async fn a_mount_point_that_inotify_cannot_see_into_is_polled(_: Rig) -> Result<()> {
    let (_clock, scratch) = (VirtualClock::pause(&Loop::current()?), Scratch::new());
    point(&scratch.join("link"), "/proc")?;
    let polls =
        |path: &std::path::Path| Stat::path(path).watch(drop).unwrap().remaining().is_some();
    assert!(
        polls("/proc".as_ref()) && polls(&scratch.join("link/")) && !polls(&scratch.join("link"))
    );
    Ok(())
}

fn followed(rig: Rig, path: &std::path::Path) -> Result<Sizes> {
    let clock = VirtualClock::pause(&Loop::current()?);
    Ok(Sizes(Stat::path(path).follow_links().stream()?, rig, clock))
}

async fn a_followed_link_is_swapped_as_in_a_config_map(rig: Rig) -> Result<()> {
    let scratch = versions()?;
    point(&scratch.join("..data"), "v1")?;
    point(&scratch.join("app.toml"), "..data/conf")?;
    let mut sizes = followed(rig, &scratch.join("app.toml"))?;
    for size in 2..=3 {
        point(&scratch.join("..data"), format!("v{size}"))?;
        fs::remove_dir_all(scratch.join(format!("v{}", size - 1)))?;
        assert_eq!(sizes.becomes(Some(size)).await.previous().unwrap().len(), size - 1);
    }
    fs::write(scratch.join("v3/conf"), "1234")?;
    sizes.becomes(Some(4)).await;
    Ok(())
}

async fn a_followed_link_may_dangle_or_circle(rig: Rig) -> Result<()> {
    let scratch = versions()?;
    point(&scratch.join("a"), "b")?;
    let mut sizes = followed(rig, &scratch.join("a"))?;
    for (target, size) in
        [("v1/conf", Some(1)), ("a", None), ("v2/conf", Some(2)), ("v4/conf", None)]
    {
        point(&scratch.join("b"), target)?;
        sizes.becomes(size).await;
    }
    fs::rename(scratch.join("v3"), scratch.join("v4"))?;
    sizes.becomes(Some(3)).await;
    Ok(())
}
