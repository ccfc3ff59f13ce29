//! The client interfaces of a testnet, over real sockets.

#![cfg(test)]

mod access;
mod browsing;
mod console;
mod forms;
mod home;
mod hosting;
mod i2cp_messages;
mod i2cp_sessions;
mod library;
mod reloading;
mod sam_datagrams;
mod sam_real_clients;
mod sam_streams;
