//! Paths, where they are polled.

use std::fs;

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_some_hosts!(a_poll_sees_each_sort_of_change);

async fn a_poll_sees_each_sort_of_change(rig: Rig) -> Result<()> {
    let (scratch, clock) = (Scratch::new(), VirtualClock::pause(&Loop::current()?));
    let (path, draft) = (scratch.join("folder/file"), scratch.join("draft"));
    let mut changes = Stat::path(&path).interval(secs(1)).stream()?;
    let mut after = async |change: &dyn Fn() -> std::io::Result<()>| {
        change()?;
        clock.advance(secs(1));
        let event = rig.get(changes.next()).await.unwrap();
        Result::<_>::Ok([event.previous(), event.current()].map(|it| it.map(fs::Metadata::len)))
    };
    let save = |text| fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path));
    let open = || fs::File::options().append(true).open(&path);
    fs::create_dir(scratch.join("folder"))?;
    assert_eq!(after(&|| save("1")).await?, [None, Some(1)]);
    assert_eq!(after(&|| save("22")).await?, [Some(1), Some(2)]);
    assert_eq!(after(&|| open()?.set_len(3)).await?, [Some(2), Some(3)]);
    assert_eq!(after(&|| open()?.set_modified(SystemTime::now() - HOUR)).await?, [Some(3); 2]);
    assert_eq!(after(&|| fs::remove_dir_all(scratch.join("folder"))).await?, [Some(3), None]);
    clock.advance(secs(1));
    rig.settle().await?;
    assert!(changes.next().now_or_never().is_none());
    Ok(())
}
