//! I2NP, the messages that routers exchange: every type, both header forms, and the buffer
//! that queues them.
//!
//! Internal to ramson: this API may change in any release.

mod batch;
mod build;
mod database;
mod filter;
#[cfg(feature = "fuzz")]
pub mod fuzz;
pub mod gzip;
mod message;
mod simple;

pub use batch::{Arrival, Batch};
pub use build::Records;
pub use database::{
    Ack, DatabaseLookup, DatabaseSearchReply, DatabaseStore, Entry, LookupKind, ReplyCipher,
    ReplyKey, ReplyTo, Tag,
};
pub use filter::Filter;
pub use message::{Body, Header, Kind, Message, MessageId, MessageMut, MessageRef, Sink};
pub use simple::{Data, DeliveryStatus, Garlic, TunnelData, TunnelGateway};
