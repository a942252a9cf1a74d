//! TLS 1.3 with raw Ed25519 keys (RFC 7250). There are no certificates and no authority: each side
//! proves that it holds a key, and the caller compares that key with the one it has pinned.

use crate::channel::lost;
use ring::rand::{SecureRandom, SystemRandom};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{Connection, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use state::{Problem, text};
use std::sync::Arc;

/// The SHA-256 of a public key, or of an invitation's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId(pub [u8; 32]);

impl KeyId {
    /// The SHA-256 of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let mut id = [0; 32];
        id.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
        Self(id)
    }
}

impl std::fmt::Display for KeyId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&text::hex(&self.0))
    }
}

/// Bytes that nobody can guess.
pub fn secret<const N: usize>() -> Result<[u8; N], Problem> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|_| Problem::failed("the system gives no random numbers"))
}

/// At most 32 bytes that follow from `secret` and do not betray it: HMAC-SHA-256 of `purpose` and `detail`.
pub fn derive<const N: usize>(secret: &[u8], purpose: &str, detail: &[u8]) -> [u8; N] {
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret);
    let tag = ring::hmac::sign(&key, &[purpose.as_bytes(), &[0], detail].concat());
    std::array::from_fn(|at| tag.as_ref()[at])
}

/// The application protocol of a client that has looked for its server.
pub(crate) const SEEKER: &[u8] = b"tlvsync-seek";

/// A private key.
pub struct Key {
    certified: Arc<CertifiedKey>,
    /// What a peer pins.
    pub id: KeyId,
}

/// What PKCS #8 puts before an Ed25519 seed (RFC 8410).
const PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[expect(deprecated, reason = "the other provider needs a large C library, for post-quantum key exchange")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

impl Key {
    /// The key pair that grows from a stored seed.
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self, Problem> {
        let private = PrivatePkcs8KeyDer::from([PKCS8, seed].concat());
        let key = provider().key_provider.load_private_key(private.into()).map_err(problem)?;
        let public = key.public_key().ok_or_else(|| Problem::failed("the key has no public half"))?.to_vec();
        Ok(Self { id: KeyId::of(&public), certified: CertifiedKey::new(vec![public.into()], key).into() })
    }

    /// The client's end of a connection to a server that holds one of `pinned`.
    pub fn client(&self, pinned: Vec<KeyId>) -> Result<Connection, Problem> {
        self.client_of(pinned, Vec::new())
    }

    /// [`Self::client`] for one that has looked for the server, and wants to hear first how to find it again.
    pub fn seeker(&self, pinned: KeyId) -> Result<Connection, Problem> {
        self.client_of(vec![pinned], vec![SEEKER.into()])
    }

    fn client_of(&self, pinned: Vec<KeyId>, protocols: Vec<Vec<u8>>) -> Result<Connection, Problem> {
        let verifier =
            Arc::new(Verifier { algorithms: provider().signature_verification_algorithms, pinned });
        let mut config = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(problem)?
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                self.certified.clone(),
            )));
        (config.resumption, config.enable_sni) = (Resumption::disabled(), false);
        config.alpn_protocols = protocols;
        let unused_name = ServerName::from(std::net::IpAddr::from([0, 0, 0, 0]));
        Ok(rustls::ClientConnection::new(config.into(), unused_name).map_err(problem)?.into())
    }

    /// The server's end. Any key passes the handshake; what its holder may do is decided after.
    pub fn server(&self) -> Result<Connection, Problem> {
        let verifier = Arc::new(Verifier {
            algorithms: provider().signature_verification_algorithms,
            pinned: Vec::new(),
        });
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(problem)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.certified.clone())));
        config.send_tls13_tickets = 0;
        config.alpn_protocols = vec![SEEKER.into()];
        Ok(rustls::ServerConnection::new(config.into()).map_err(problem)?.into())
    }
}

const NOT_PINNED: Error = Error::InvalidCertificate(rustls::CertificateError::ApplicationVerificationFailure);

/// A key that is not pinned is a refusal; all else may be the network's fault.
pub(crate) fn problem(error: Error) -> Problem {
    if error == NOT_PINNED {
        Problem::refused("its key is not the one that it had when it was paired")
    } else {
        lost(format_args!("TLS failed: {error}"))
    }
}

#[derive(Debug)]
struct Verifier {
    algorithms: WebPkiSupportedAlgorithms,
    pinned: Vec<KeyId>,
}

type Signature = Result<HandshakeSignatureValid, Error>;

/// The half that both of rustls's verifier traits ask for.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Signature {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Signature {
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.pinned.contains(&KeyId::of(key)).then(ServerCertVerified::assertion).ok_or(NOT_PINNED)
    }

    verify_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}
