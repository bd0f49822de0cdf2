//! Fires at each local midnight, across both daylight-saving changes, on virtual time.

use std::time::SystemTime;

use anyevent::prelude::*;
use anyevent::test_util::VirtualClock;
use anyevent::{Loop, Periodic, blocking_iter};
use jiff::Timestamp;
use jiff::tz::TimeZone;

fn midnights(zone: TimeZone) -> Periodic {
    Periodic::by(move |now| {
        let today = Timestamp::try_from(now).ok()?.to_zoned_datetime(zone.clone());
        today.tomorrow().ok()?.start_of_day().ok()?.try_into().ok()
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Central European Time. A real program would use `TimeZone::system()`, and no virtual clock.
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3")?;
    let clock = VirtualClock::pause(&Loop::current()?);
    clock.set_auto_advance(true);
    for start in ["2027-03-26T23:00Z", "2027-10-29T22:00Z"] {
        let mut last = SystemTime::try_from(start.parse::<Timestamp>()?)?;
        clock.set_wall_clock(last);
        for event in blocking_iter(midnights(zone.clone()).stream()?).take(3) {
            let midnight = event?.scheduled();
            let local = Timestamp::try_from(midnight)?.to_zoned_datetime(zone.clone());
            let hours = midnight.duration_since(last)?.as_secs() / 3600;
            println!("{}, after a day of {hours} hours", local.strftime("%F %R %Z"));
            last = midnight;
        }
    }
    Ok(())
}
