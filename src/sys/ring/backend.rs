//! The ring of a build that has none. `uring.rs` says what the methods do.

use std::convert::Infallible;
use std::io;
use std::marker::PhantomData;

use super::{Outgoing, Received, Token};
use crate::sys::fd::RawFd;

pub(crate) const IS_BUILT: bool = false;

pub(crate) struct Ring<T>(Infallible, PhantomData<T>);

impl<T> Ring<T> {
    pub(crate) fn new() -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn number(&self) -> RawFd {
        match self.0 {}
    }

    pub(crate) fn receive(&mut self, _: RawFd, _: T) -> io::Result<Token> {
        match self.0 {}
    }

    pub(crate) fn owner(&self, _: Token) -> Option<&T> {
        match self.0 {}
    }

    pub(crate) fn cancel(&mut self, _: Token) {
        match self.0 {}
    }

    pub(crate) fn abandon(&mut self, _: Token) -> Option<T> {
        match self.0 {}
    }

    pub(crate) fn collect(&mut self, _: impl FnMut(&T, Received<'_>) -> bool) {
        match self.0 {}
    }

    pub(crate) fn await_stop(&mut self, _: Token, _: impl FnMut(&T, Received<'_>) -> bool) {
        match self.0 {}
    }

    pub(crate) fn send(&mut self, _: &mut [Outgoing], _: impl FnMut(&T, Received<'_>) -> bool) {
        match self.0 {}
    }
}
