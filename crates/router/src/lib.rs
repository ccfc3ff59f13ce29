//! An I2P router, to run inside a program of your own or as the `ramson` daemon.
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let config = ramson::Config::load("ramson.toml")?;
//! let router = ramson::Router::start(config).await?;
//! let endpoint = router.endpoint(&ramson::Keys::generate()?, &[]).await?;
//! println!("waiting at {}", endpoint.address());
//! let stream = endpoint.accept().await?;
//! router.stop().await;
//! # Ok(())
//! # }
//! ```

#[doc(hidden)]
pub mod cli;

mod config;
mod error;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod import;
mod library;
mod mapping;
mod parts;
mod peers;
mod reload;
mod reseed;
mod router;
mod state;
#[doc(hidden)]
pub mod status;
mod testnet;
mod text;

pub use config::Config;
pub use error::Error;
pub use library::{Address, Datagram, DatagramKind, DatagramSocket, Endpoint, Keys, Stream};
pub use reload::Reloaded;
pub use router::Router;
pub use testnet::Testnet;
