//! What the tests of whole networks share.
//!
//! Internal to ramson: this API may change in any release.

#![expect(clippy::unwrap_used, clippy::panic, reason = "a broken fixture should fail its test")]

pub mod bridge;
pub mod i2cp;
pub mod load;
pub mod process;
pub mod sam;
pub mod sim;
pub mod web;
