//! Where watchers were made.

use super::key::Map;
use crate::error::Site;

/// Numbers the places that make watchers, so that a slot names its own in two bytes.
#[derive(Default)]
pub(in crate::engine) struct Sites {
    sites: Vec<Site>,
    numbers: Map<usize, u16>,
    recent: [(usize, u16); 16],
}

impl Sites {
    #[inline]
    pub(in crate::engine) fn number(&mut self, site: Site) -> u16 {
        let address = std::ptr::from_ref(site).addr();
        let bucket = address / align_of_val(site) % self.recent.len();
        if self.recent[bucket].0 != address {
            self.recent[bucket] = (address, self.look_up(address, site));
        }
        self.recent[bucket].1
    }

    #[cold]
    fn look_up(&mut self, address: usize, site: Site) -> u16 {
        *self.numbers.entry(address).or_insert_with(|| {
            // The last number stands for every place beyond the others.
            let number = u16::try_from(self.sites.len()).unwrap_or(u16::MAX);
            self.sites.push(if number == u16::MAX { std::panic::Location::caller() } else { site });
            number
        })
    }

    pub(in crate::engine) fn get(&self, number: u16) -> Site {
        self.sites[usize::from(number)]
    }
}
