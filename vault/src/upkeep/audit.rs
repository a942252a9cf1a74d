//! Checking what a store holds against what the log says: a few samples, or all of it.

use crate::content::catalog::BlockAt;
use crate::content::chunks::fetch_table;
use crate::device::health::Health;
use crate::device::places::Place;
use crate::format::key_file::{Opener, marker};
use crate::format::keys::Flaw;
use crate::format::pack::PackRef;
use crate::keyring::Keyring;
use crate::log::top;
use crate::site::is_local;
use crate::vault::Vault;
use state::Problem;
use storage::{Hash, Name, Range, Storage};

/// How many blocks one spot check reads.
const SAMPLES: usize = 2;

/// An object that a store should have, and does not have whole.
#[derive(Clone, Debug)]
pub struct Damage {
    /// Its name and hash. `None` stands for the keys.
    pub(super) object: Option<(Name, Hash)>,
    pub(super) problem: Problem,
}

impl Damage {
    /// Whether it is to a pack, and so may be to old versions alone.
    pub fn is_to_content(&self) -> bool {
        matches!(self.object, Some((Name::Pack(_), _)))
    }
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.problem.fmt(f)
    }
}

/// A whole object, provided that it has this hash.
pub(super) async fn read_checked(storage: &dyn Storage, name: Name, hash: Hash) -> Result<Vec<u8>, Problem> {
    if turn::stopping() {
        return Err(Problem::stopped());
    }
    let bytes = storage.read(name, Range::ALL).await?.ok_or_else(|| Flaw::Missing.of(name))?;
    if Hash::of(&bytes) == hash { Ok(bytes) } else { Err(Flaw::Damaged.of(name)) }
}

impl Vault<'_> {
    /// Reads a few random blocks and one commit from a store that is up to date, and notes the result.
    pub async fn spot_check(&mut self, storage: &dyn Storage, place: &Place) -> Result<(), Problem> {
        let checked = self.retrying(async |vault| vault.sample(storage, place).await).await;
        if checked.is_ok() || checked.as_ref().is_err_and(is_local) {
            self.note_check(place, checked.as_ref().err());
        }
        checked
    }

    /// The last commit that the store at `place` is known to have.
    fn held_by(&self, place: &Place) -> u64 {
        if place.name == self.place.name {
            self.log.number()
        } else {
            Health::load(&self.site.memory, &place.name).head.min(self.log.number())
        }
    }

    async fn sample(&self, storage: &dyn Storage, place: &Place) -> Result<(), Problem> {
        let (held, keys) = (self.held_by(place), &self.site.keys);
        let packs = self.log.packs_of(1..=held);
        for _ in 0..SAMPLES.min(packs.len()) {
            let pack = packs[self.site.pick(packs.len())];
            let (table, _) = fetch_table(storage, keys, &pack).await?;
            let Some((block, _)) = BlockAt::all(pack, &table).nth(self.site.pick(table.len().max(1))) else {
                continue;
            };
            let sealed = storage
                .read(pack.name(), Range { offset: block.offset.into(), length: block.stored.into() })
                .await?;
            let opened = sealed
                .ok_or(Flaw::Missing)
                .and_then(|sealed| pack.open_block(keys, block.offset, block.plain, &sealed));
            opened.map_err(|flaw| flaw.of(pack.name()))?;
        }
        if held > 0 {
            let number = 1 + self.site.pick(held as usize) as u64;
            read_checked(storage, Name::Log(number), self.log.hash(number).unwrap_or_default()).await?;
        }
        Ok(())
    }

    fn note_check(&self, place: &Place, trouble: Option<&Problem>) {
        let (head, now) = (self.held_by(place), self.site.now());
        let bytes = self.log.packs_of(1..=head).iter().map(|pack| pack.size).sum();
        Health::update(&self.site.memory, &place.name, |health| {
            (health.head, health.bytes, health.reached) = (head, bytes, Some(now));
            *if trouble.is_some() { &mut health.failed } else { &mut health.passed } += 1;
            // A sample that passes says nothing of damage that was found before.
            if let Some(trouble) = trouble {
                health.trouble = Some(trouble.text.clone());
            }
        });
    }

    /// Reads every object that a store should have, and notes the result. `progress` hears of the bytes.
    pub async fn audit(
        &mut self,
        storage: &dyn Storage,
        place: &Place,
        progress: &dyn Fn(u64),
    ) -> Result<Vec<Damage>, Problem> {
        let held = if place.name == self.place.name {
            self.log.number()
        } else {
            top(storage, 0).await?.min(self.log.number())
        };
        let commits = (1..=held).map(|number| (Name::Log(number), self.log.hash(number).unwrap_or_default()));
        let packs = self.log.packs_of(1..=held).into_iter().map(|pack: PackRef| (pack.name(), pack.hash));
        let mut damage = Vec::from_iter(self.audit_keys(storage).await?);
        for (name, hash) in
            [(Name::Marker, Hash::of(&marker(&self.site.keys.id)))].into_iter().chain(commits).chain(packs)
        {
            match read_checked(storage, name, hash).await {
                Ok(bytes) => progress(bytes.len() as u64),
                Err(problem) if is_local(&problem) => {
                    damage.push(Damage { object: Some((name, hash)), problem })
                }
                Err(problem) => return Err(problem),
            }
        }
        if !damage.is_empty() && self.catch_up(0).await? {
            self.drop_retired(&mut damage);
        }
        self.note_check(place, damage.first().map(|damage| &damage.problem));
        self.note_damage(place, &damage);
        Ok(damage)
    }

    /// Notes that `damage` is all that is wrong with the store at `place`.
    pub fn note_damage(&self, place: &Place, damage: &[Damage]) {
        Health::update(&self.site.memory, &place.name, |health| {
            health.trouble = damage.first().map(Damage::to_string)
        });
    }

    /// Takes the packs that the vault has given up off `damage`.
    pub fn drop_retired(&self, damage: &mut Vec<Damage>) {
        damage.retain(
            |damage| !matches!(damage.object, Some((Name::Pack(hash), _)) if self.log.is_retired(&hash)),
        );
    }

    pub(super) async fn audit_keys(&self, storage: &dyn Storage) -> Result<Option<Damage>, Problem> {
        let ring = Keyring::read(storage).await?;
        let lacks = |opener| ring.newest(&self.site.keys, opener).is_none();
        let problem = match ring.flawed.first() {
            _ if lacks(Opener::Passphrase) => Problem::failed(
                "the key for the passphrase is missing or damaged; --change-passphrase makes a new one",
            ),
            _ if lacks(Opener::Recovery) => {
                Problem::failed("the key for the recovery key is missing or damaged")
            }
            Some((name, Flaw::Damaged)) => Flaw::Damaged.of(name),
            _ => return Ok(None),
        };
        Ok(Some(Damage { object: None, problem }))
    }

    /// The bytes of all packs that a whole store has.
    pub fn size(&self) -> u64 {
        self.log.packs().iter().map(|pack| pack.size).sum()
    }
}
