//! Finding a server by name. Whatever uses a network does so in namespaces that the test has made.

mod afar;
mod lab;
mod nearby;
mod slips;
mod twins;
