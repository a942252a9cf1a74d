//! A certificate authority for one test. It writes the little X.509 that a verifier insists on.

use ring::rand::SystemRandom;
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, SupportedProtocolVersion};
use std::sync::Arc;

const INTEGER: u8 = 0x02;
const BITS: u8 = 0x03;
const OCTETS: u8 = 0x04;
const OID: u8 = 0x06;
const UTF8: u8 = 0x0c;
const TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
const DNS_NAME: u8 = 0x82;

const ED25519: &[u8] = &[0x2b, 0x65, 0x70];
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];
const ALTERNATIVE_NAME: &[u8] = &[0x55, 0x1d, 0x11];

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    let head = match u16::try_from(value.len()).unwrap().to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, value].concat()
}

fn name(text: &str) -> Vec<u8> {
    let pair = der(SEQUENCE, &[&der(OID, &[COMMON_NAME]), &der(UTF8, &[text.as_bytes()])]);
    der(SEQUENCE, &[&der(SET, &[&pair])])
}

fn base64(bytes: &[u8]) -> String {
    let digits = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let quad = |group: &[u8]| {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*group.get(at).unwrap_or(&0)));
        [0, 1, 2, 3].map(|at| if at > group.len() { '=' } else { digits[bits >> (18 - 6 * at) & 63].into() })
    };
    bytes.chunks(3).flat_map(quad).collect()
}

fn new_key() -> (Ed25519KeyPair, PrivatePkcs8KeyDer<'static>) {
    let stored = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).unwrap();
    (Ed25519KeyPair::from_pkcs8(stored.as_ref()).unwrap(), stored.as_ref().to_vec().into())
}

pub(super) struct Authority {
    name: &'static str,
    key: Ed25519KeyPair,
}

impl Authority {
    pub(super) fn new(name: &'static str) -> Self {
        Self { name, key: new_key().0 }
    }

    fn certify(&self, host: &str, key: &Ed25519KeyPair) -> Vec<u8> {
        let algorithm = der(SEQUENCE, &[&der(OID, &[ED25519])]);
        let hosts = der(OCTETS, &[&der(SEQUENCE, &[&der(DNS_NAME, &[host.as_bytes()])])]);
        let extension = der(SEQUENCE, &[&der(OID, &[ALTERNATIVE_NAME]), &hosts]);
        let claim = der(
            SEQUENCE,
            &[
                &der(VERSION, &[&der(INTEGER, &[&[2]])]),
                &der(INTEGER, &[&[1]]),
                &algorithm,
                &name(self.name),
                &der(SEQUENCE, &[&der(TIME, &[b"20000101000000Z"]), &der(TIME, &[b"29990101000000Z"])]),
                &name(host),
                &der(SEQUENCE, &[&algorithm, &der(BITS, &[&[0], key.public_key().as_ref()])]),
                &der(EXTENSIONS, &[&der(SEQUENCE, &[&extension])]),
            ],
        );
        der(SEQUENCE, &[&claim, &algorithm, &der(BITS, &[&[0], self.key.sign(&claim).as_ref()])])
    }

    /// Its own certificate, as a bundle holds it.
    pub(super) fn pem(&self) -> String {
        let certificate = base64(&self.certify(self.name, &self.key));
        format!("-----BEGIN CERTIFICATE-----\n{certificate}\n-----END CERTIFICATE-----\n")
    }

    /// A server that it vouches for as `host`.
    pub(super) fn server(&self, host: &str, version: &'static SupportedProtocolVersion) -> Arc<ServerConfig> {
        let (key, stored) = new_key();
        let builder = ServerConfig::builder_with_provider(crate::trust::provider());
        let builder = builder.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        builder.with_single_cert(vec![self.certify(host, &key).into()], stored.into()).unwrap().into()
    }
}
