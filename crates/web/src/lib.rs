//! HTTP/1.1 over any byte stream, for the proxy, HTTP services and subscriptions.
//!
//! Every message is parsed and written anew, so the two sides cannot disagree on where one ends.
//!
//! Internal to ramson: this API may change in any release.

pub mod headers;
mod relay;
mod server;
mod upstream;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
pub use relay::{Failure, Relay};
pub use server::{Handler, Served, serve};
use tokio::io::{AsyncRead, AsyncWrite};
pub use upstream::{Switched, Upstream};

pub type Body = UnsyncBoxBody<Bytes, hyper::Error>;

/// The most that a connection buffers each way, and so the longest head.
const MAX_BUFFER: usize = 64 << 10;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

pub fn body(content: impl Into<Bytes>) -> Body {
    Full::new(content.into()).map_err(|never| match never {}).boxed_unsync()
}
