//! Keeping a copy on another store. A copy has the very same objects, so it can be used in the vault's place.

use super::audit::read_checked;
use super::retire::sound;
use crate::device::health::Health;
use crate::device::places::Place;
use crate::format::key_file::marker;
use crate::format::keys::Flaw;
use crate::keyring::{Keyring, read_marker, replace};
use crate::log::{Link, top, transplant};
use crate::open::has_objects;
use crate::pending;
use crate::vault::Vault;
use state::{Cause, Problem};
use std::collections::BTreeMap;
use storage::{Name, Range, Section, Storage};

fn has_forked() -> Problem {
    Problem::refused(
        "it has commits that the vault lacks, so it was used in the vault's place, or the vault has gone back in \
         time. It is left as it is. --verify --repair takes them over, unless the vault has commits of its own \
         since. In that case sync with the copy to get its changes, and then keep the copy in an empty place",
    )
}

impl Vault<'_> {
    /// Brings the copy at `place` up to date. With `repair`, one that has gone missing is made anew.
    /// `progress` hears of the bytes.
    pub async fn update_copy(
        &mut self,
        copy: &dyn Storage,
        place: &Place,
        repair: bool,
        progress: &dyn Fn(u64),
    ) -> Result<(), Problem> {
        self.retrying(async |vault| vault.copy(copy, place, repair, progress).await).await
    }

    /// Whether `copy` holds this vault, perhaps with damage. One that has gone its own way is refused.
    pub async fn has_copy(&mut self, copy: &dyn Storage, place: &Place) -> Result<bool, Problem> {
        let is_there = self.recognize(copy, place, true).await? || has_objects(copy, false).await?;
        self.common_head(copy, 0, true).await.map(|_| is_there)
    }

    /// Notes why the copy at `place` could not be brought up to date.
    pub fn note_absence(&self, place: &Place, problem: &Problem) {
        Health::update(&self.site.memory, &place.name, |health| health.absence = Some(problem.text.clone()));
    }

    /// Refuses a store that holds anything but this vault or nothing. True if it has its marker.
    async fn recognize(&self, copy: &dyn Storage, place: &Place, repair: bool) -> Result<bool, Problem> {
        let (id, known) = (self.site.keys.id, place.vault()?);
        match read_marker(copy).await? {
            Ok(found) if found == id => return Ok(true),
            Ok(_) => return Err(Problem::refused("it holds another vault")),
            Err(Flaw::Missing) if !has_objects(copy, false).await? => {
                if known.is_some() && !repair {
                    return Err(Problem::new(
                        Cause::Lost,
                        "it is missing or empty; if its disk is there, --verify --repair fills it anew",
                    ));
                }
                if let Some(stranger) = copy.stranger().await? {
                    return Err(Problem::refused(format_args!("it holds other files, such as {stranger}")));
                }
            }
            Err(flaw) if flaw == Flaw::Newer || !repair => return Err(flaw.of(Name::Marker)),
            Err(_)
                if known == Some(id)
                    || Keyring::read(copy).await?.files.iter().any(|file| file.vault == id) => {}
            Err(_) => return Err(Problem::refused("it holds another vault, which has lost its marker")),
        }
        Ok(false)
    }

    /// Its last commit, provided that the vault has that too.
    async fn common_head(&mut self, copy: &dyn Storage, expected: u64, repair: bool) -> Result<u64, Problem> {
        let number = top(copy, expected).await?;
        if number > self.log.number() {
            self.catch_up(0).await?;
        }
        let Some(object) = copy.read(Name::Log(number), Range::ALL).await?.filter(|_| number > 0) else {
            return Ok(number.min(self.log.number()));
        };
        match Link::open(&self.site.keys, number, &object) {
            Ok(link) if self.log.hash(number) == Some(link.hash) => Ok(number),
            Ok(_) => Err(has_forked()),
            Err(_) if repair && number <= self.log.number() => Ok(number),
            Err(flaw) => Err(flaw.of(Name::Log(number))),
        }
    }

    async fn copy(
        &mut self,
        copy: &dyn Storage,
        place: &Place,
        repair: bool,
        progress: &dyn Fn(u64),
    ) -> Result<(), Problem> {
        let before = Health::load(&self.site.memory, &place.name);
        let is_marked = self.recognize(copy, place, repair).await?;
        let held = self.common_head(copy, before.head, repair).await?;
        self.copy_keys(copy).await?;
        if !is_marked {
            replace(copy, Name::Marker, &marker(&self.site.keys.id)).await?;
        }
        place.remember(&self.site.keys.id)?;
        // An update that died may have stored every commit, and left the packs that they retire.
        let is_behind = held.min(before.head) < self.log.number();
        if is_behind || before.absence.is_some() || before.trouble.is_some() || repair {
            self.copy_objects(copy, held, progress).await?;
        }
        let (head, bytes, now) = (self.log.number(), self.size(), self.site.now());
        Health::update(&self.site.memory, &place.name, |health| {
            (health.head, health.bytes, health.reached, health.absence) = (head, bytes, Some(now), None);
            health.failed += u64::from(held < before.head.min(head));
        });
        Ok(())
    }

    async fn copy_keys(&self, copy: &dyn Storage) -> Result<(), Problem> {
        if copy.list(Section::Keys, None).await? == self.site.storage.list(Section::Keys, None).await? {
            return Ok(());
        }
        let (mut ring, keys) = (Keyring::read(copy).await?, &self.site.keys);
        ring.learn_from(&Keyring::read(self.site.storage).await?, keys).await?;
        ring.ensure_recovery(keys).await?;
        ring.tidy(keys).await
    }

    /// Packs first, then the commits that name them, and only then what those retire. A pack that the
    /// vault has lost holds back no other, but then nothing is deleted.
    async fn copy_objects(
        &mut self,
        copy: &dyn Storage,
        held: u64,
        progress: &dyn Fn(u64),
    ) -> Result<(), Problem> {
        let (there, mut lost) = (BTreeMap::from_iter(copy.list(Section::Packs, None).await?), Ok(()));
        for pack in self.log.packs().into_iter().filter(|pack| there.get(&pack.name()) != Some(&pack.size)) {
            let read = read_checked(self.site.storage, pack.name(), pack.hash).await;
            lost = lost.and(read.as_ref().map(drop).map_err(Problem::clone));
            let Some(bytes) = sound(read)? else { continue };
            if there.contains_key(&pack.name()) {
                copy.delete(pack.name()).await?;
            }
            copy.create(pack.name(), &bytes).await?;
            progress(pack.size);
        }
        self.copy_commits(copy, held).await?;
        lost.map_err(|problem| problem.during("in the vault itself"))?;
        for name in
            there.into_keys().filter(|name| matches!(name, Name::Pack(hash) if self.log.is_retired(hash)))
        {
            copy.delete(name).await?;
        }
        Ok(())
    }

    async fn copy_commits(&self, copy: &dyn Storage, held: u64) -> Result<(), Problem> {
        let (numbers, mut objects) = (held + 1..=self.log.number(), Vec::new());
        for number in numbers.clone() {
            let hash = self.log.hash(number).unwrap_or_default();
            objects.push(match self.log.cached(hash) {
                Some(object) => object,
                None => read_checked(self.site.storage, Name::Log(number), hash).await?,
            });
        }
        if objects.len() > 1 && numbers.clone().any(|number| !self.log.commit(number).retired.is_empty()) {
            pending::stage(copy, held + 1, &objects).await?;
        }
        for (number, object) in numbers.zip(objects) {
            if !transplant(copy, number, &object).await? {
                return Err(has_forked());
            }
        }
        pending::clear(copy).await
    }
}
