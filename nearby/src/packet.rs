//! The records of an announcement, to bytes and back.

use crate::addresses::is_link_local;
use crate::sieve::parse;
use simple_dns::rdata::{PTR, RData, SRV, TXT};
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, Question, ResourceRecord, TYPE};
use state::text::{hex, unhex};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

const SERVICE: &str = "_tlvsync._tcp.local";
/// What a browser asks for to learn which kinds of service there are.
const KINDS: &str = "_services._dns-sd._udp.local";
/// For how many seconds a record may be kept.
pub(crate) const LIFETIME: u32 = 120;
/// The same for an answer to a plain resolver, which hears no goodbye.
const DIRECT_LIFETIME: u32 = 10;
/// The most tags in one announcement.
pub const MAX_TAGS: usize = 256;
const MAX_ADDRESSES: usize = 16;

type Tag = [u8; 8];

/// It changes with the name, and only the holder of the clue can tell that two belong together.
fn tag(clue: &[u8; 16], name: &str) -> Tag {
    link::tls::derive(clue, "nearby tag", name.as_bytes())
}

fn is(name: &Name<'_>, text: &str) -> bool {
    let mut labels = name.as_bytes();
    text.split('.').all(|part| labels.next().is_some_and(|label| label.eq_ignore_ascii_case(part.as_bytes())))
        && labels.next().is_none()
}

/// Asks every server to announce itself.
pub(crate) fn question() -> Vec<u8> {
    let mut packet = Packet::new_query(0);
    packet.questions.push(Question::new(
        Name::new_unchecked(SERVICE),
        TYPE::PTR.into(),
        CLASS::IN.into(),
        false,
    ));
    packet.build_bytes_vec().unwrap_or_default()
}

/// What a server announces until it takes another name.
pub(crate) struct Service {
    instance: String,
    host: String,
    port: u16,
    texts: Vec<String>,
}

/// A packet that asks for a [`Service`].
pub(crate) struct Query<'a> {
    id: u16,
    questions: Vec<Question<'a>>,
}

impl Service {
    pub(crate) fn new(random: [u8; 8], port: u16, clues: &[[u8; 16]]) -> Self {
        let name = hex(&random);
        let tags = clues.iter().enumerate().map(|(at, clue)| format!("t{at}={}", hex(&tag(clue, &name))));
        let texts = ["v=1".into()].into_iter().chain(tags).collect();
        Self { instance: format!("{name}.{SERVICE}"), host: format!("{name}.local"), port, texts }
    }

    /// `None` unless `bytes` ask for something of ours that the asker does not say it knows.
    pub(crate) fn query<'a>(&self, bytes: &'a mut [u8]) -> Option<Query<'a>> {
        let packet = parse(bytes, false)?;
        let knows = |target: &str| {
            packet.answers.iter().any(|known| {
                known.ttl >= LIFETIME / 2 && matches!(&known.rdata, RData::PTR(PTR(name)) if is(name, target))
            })
        };
        let is_ours = |Question { qname, qtype, .. }: &&Question<'_>| {
            let wants =
                |kinds: &[TYPE]| *qtype == QTYPE::ANY || kinds.iter().any(|&kind| *qtype == kind.into());
            (is(qname, SERVICE) && wants(&[TYPE::PTR]) && !knows(&self.instance))
                || (is(qname, KINDS) && wants(&[TYPE::PTR]) && !knows(SERVICE))
                || (is(qname, &self.instance) && wants(&[TYPE::SRV, TYPE::TXT]))
                || (is(qname, &self.host) && wants(&[TYPE::A, TYPE::AAAA]))
        };
        let questions: Vec<_> = packet.questions.iter().filter(is_ours).take(4).cloned().collect();
        (!questions.is_empty()).then(|| Query { id: packet.id(), questions })
    }

    /// All records, for the group. With a lifetime of 0 it is a goodbye.
    pub(crate) fn announcement(&self, addresses: &[IpAddr], lifetime: u32) -> Vec<u8> {
        self.build(Packet::new_reply(0), addresses, lifetime, true)
    }

    /// All records, for a plain resolver that has asked from a port of its own.
    pub(crate) fn direct_answer(&self, query: &Query<'_>, addresses: &[IpAddr]) -> Vec<u8> {
        let mut packet = Packet::new_reply(query.id);
        packet.questions.clone_from(&query.questions);
        self.build(packet, addresses, DIRECT_LIFETIME, false)
    }

    fn build<'a>(
        &'a self,
        mut packet: Packet<'a>,
        addresses: &[IpAddr],
        lifetime: u32,
        flushes: bool,
    ) -> Vec<u8> {
        let name = Name::new_unchecked;
        let shared = |owner, data| ResourceRecord::new(name(owner), CLASS::IN, lifetime, data);
        let own = |owner, data| shared(owner, data).with_cache_flush(flushes);
        let texts =
            self.texts.iter().try_fold(TXT::new(), |all, text| all.with_string(text)).unwrap_or_default();
        packet.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        packet.answers = vec![
            shared(SERVICE, RData::PTR(PTR(name(&self.instance)))),
            own(
                &self.instance,
                RData::SRV(SRV { priority: 0, weight: 0, port: self.port, target: name(&self.host) }),
            ),
            own(&self.instance, RData::TXT(texts)),
        ];
        packet.answers.extend(addresses.iter().take(MAX_ADDRESSES).map(|address| match *address {
            IpAddr::V4(ip) => own(&self.host, RData::A(ip.into())),
            IpAddr::V6(ip) => own(&self.host, RData::AAAA(ip.into())),
        }));
        // Other servers of this kind may stay when we go.
        packet.answers.extend((lifetime > 0).then(|| shared(KINDS, RData::PTR(PTR(name(SERVICE))))));
        packet.build_bytes_vec_compressed().unwrap_or_default()
    }
}

/// What somebody on the local network says of a server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Neighbour {
    /// Its name of the moment. It is foreign text.
    pub name: String,
    /// Where it may be, the likeliest first.
    pub addresses: Vec<SocketAddr>,
    tags: Vec<Tag>,
}

impl Neighbour {
    /// Whether it shows the tag that goes with `clue`.
    pub fn fits(&self, clue: &[u8; 16]) -> bool {
        self.tags.contains(&tag(clue, &self.name))
    }
}

/// The servers in a packet that has come from `source` over `interface`.
pub(crate) fn neighbours(bytes: &mut [u8], source: SocketAddr, interface: u32) -> Vec<Neighbour> {
    let Some(packet) = parse(bytes, true) else { return Vec::new() };
    let records = || packet.answers.iter().chain(&packet.additional_records).filter(|record| record.ttl > 0);
    let neighbour = |record: &ResourceRecord<'_>| {
        let RData::SRV(SRV { port, target, .. }) = &record.rdata else { return None };
        let (label, kind) = record.name.get_labels().split_first()?;
        if *port == 0 || !is(&Name::new_with_labels(kind), SERVICE) {
            return None;
        }
        let (mut ips, mut tags) = (Vec::new(), Vec::new());
        for other in records() {
            match &other.rdata {
                RData::A(ip) if other.name == *target => ips.push(IpAddr::from(ip.address.to_be_bytes())),
                RData::AAAA(ip) if other.name == *target => ips.push(ip.address.to_be_bytes().into()),
                RData::TXT(texts) if other.name == record.name => {
                    let values = texts.iter_raw().filter(|(key, _)| key.starts_with(b"t"));
                    tags.extend(
                        values.filter_map(|(_, value)| unhex::<8>(std::str::from_utf8(value?).ok()?)),
                    );
                }
                _ => {}
            }
        }
        // The source has just been heard, so it goes first. It stands in for addresses that are of no use here.
        ips.retain(|ip| !ip.is_multicast() && !ip.is_unspecified());
        if ips.contains(&source.ip()) || ips.iter().all(IpAddr::is_loopback) {
            ips.retain(|ip| *ip != source.ip());
            ips.insert(0, source.ip());
        }
        tags.truncate(MAX_TAGS);
        let address = |ip| match ip {
            IpAddr::V6(v6) if is_link_local(ip) => SocketAddrV6::new(v6, *port, 0, interface).into(),
            _ => SocketAddr::new(ip, *port),
        };
        let addresses = ips.into_iter().take(MAX_ADDRESSES).map(address).collect();
        Some(Neighbour {
            name: String::from_utf8_lossy(label.as_ref()).to_ascii_lowercase(),
            addresses,
            tags,
        })
    };
    records().filter_map(neighbour).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLUE: [u8; 16] = [1; 16];

    fn announcement(random: u8, lifetime: u32) -> Vec<u8> {
        let addresses = ["fe80::2", "192.0.2.2"].map(|ip| ip.parse().unwrap());
        Service::new([random; 8], 4210, &[[3; 16], CLUE]).announcement(&addresses, lifetime)
    }

    fn heard(bytes: &[u8]) -> Vec<Neighbour> {
        neighbours(&mut bytes.to_vec(), "192.0.2.2:5353".parse().unwrap(), 7)
    }

    #[test]
    fn only_the_clue_ties_two_announcements_together() {
        let [one, other] = [1, 2].map(|random| heard(&announcement(random, LIFETIME)).remove(0));
        assert!(one.fits(&CLUE) && other.fits(&CLUE) && !one.fits(&[2; 16]));
        assert!(one.name != other.name && one.tags.iter().all(|tag| !other.tags.contains(tag)));
        assert_eq!(one.addresses, ["192.0.2.2:4210", "[fe80::2%7]:4210"].map(|text| text.parse().unwrap()));
        assert_eq!(heard(&announcement(1, 0)), []);
    }

    #[test]
    fn a_broken_record_of_another_kind_hides_nothing() {
        let mut bytes = announcement(1, LIFETIME);
        // An NSEC record as python-zeroconf 0.47 writes it, with two bytes for the window and for its length.
        bytes.extend([0xc0, 12, 0, 47, 0x80, 1, 0, 0, 0, 120, 0, 10, 0xc0, 12, 0, 0, 0, 4, 0, 0, 0, 8]);
        bytes[11] += 1;
        assert_eq!(heard(&bytes).len(), 1);
    }

    #[test]
    fn the_most_tags_fit_a_packet() {
        let bytes =
            Service::new([0; 8], 1, &[CLUE; MAX_TAGS]).announcement(&[[0xfd; 16].into(); 99], LIFETIME);
        assert!(bytes.len() < 8900 && heard(&bytes)[0].tags.len() == MAX_TAGS);
    }

    #[test]
    fn a_question_is_answered_unless_it_holds_the_answer() {
        let (service, bytes) = (Service::new([1; 8], 4210, &[]), question());
        assert!(
            service.query(&mut bytes.clone()).is_some()
                && service.query(&mut bytes.to_ascii_uppercase()).is_some()
        );
        let (mut knowing, answer) = (Packet::parse(&bytes).unwrap(), announcement(1, LIFETIME));
        knowing.answers = Packet::parse(&answer).unwrap().answers;
        assert!(
            service.query(&mut knowing.build_bytes_vec().unwrap()).is_none()
                && service.query(&mut answer.clone()).is_none()
        );
    }

    #[test]
    fn no_packet_panics_or_loops() {
        let (mut random, samples) = (fastrand::Rng::with_seed(17), [announcement(1, LIFETIME), question()]);
        for pointer in [[0xc0, 12, 0, 0], [0xc0, 14, 0xc0, 12]] {
            crate::fuzz(&[&question()[..12], &pointer, &[0; 8]].concat());
        }
        for round in 0..40_000 {
            let mut bytes = samples[round % 2].clone();
            for _ in 0..random.usize(1..6) {
                let at = random.usize(..bytes.len());
                bytes[at] = [random.u8(..), random.u8(..66), 0xc0, 0][random.usize(..4)];
            }
            bytes.truncate(random.usize(..4 * bytes.len()));
            crate::fuzz(&bytes);
        }
    }
}
