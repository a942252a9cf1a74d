//! One connection, and the event loop that drives it.
//!
//! Protocol logic sees only a [`Channel`]: two bounded buffers and no I/O. A [`Link`] moves bytes
//! between a channel and a socket or pipe, and the [`Reactor`] wakes it. This crate does not know
//! what any message means.

mod allowance;
mod channel;
mod link;
mod owner;
mod pack;
mod queue;
mod reactor;
mod socket;
mod tcp;
pub mod tls;

pub use allowance::Allowance;
pub use channel::{Channel, MAX_MESSAGE};
pub use link::{CLOSED, Link};
pub use owner::is_from_owner;
pub use reactor::Reactor;
pub use socket::Socket;
pub use tcp::{Acceptor, Listener, connect, connect_socket, look_up, resolve};
